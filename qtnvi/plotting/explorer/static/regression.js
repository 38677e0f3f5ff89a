// Moving draws on to the pins by local regression, and judging whether that worked.
//
// With u a draw's offset from the pins, y = a + b . u + exp(c . u) e, and the draw that is moved is a + e.
//
// References: Beaumont, Zhang and Balding (2002), "Approximate Bayesian computation in population genetics";
// Blum and Francois (2010), "Non-linear regression models for approximate Bayesian computation".

/** Least squares by Gram-Schmidt, for the value where every predictor is zero. */
class Regression {
  /** @param {Float64Array[]} predictors @param {number} count Of draws. */
  constructor(predictors, count) {
    /** Orthonormal and centred, each with its value at the pins.
     * @type {{values: Float64Array, pin: number}[]} */
    this.axes = [];
    /** A response's product with these is its fitted value at the pins, less its mean. */
    this.weights = new Float64Array(count);
    for (const predictor of predictors) {
      const values = centred(predictor);
      let pin = -total(predictor) / count;
      const before = Math.sqrt(dot(values, values));
      for (const axis of this.axes) {
        const overlap = dot(axis.values, values);
        for (let i = 0; i < count; i++) values[i] -= overlap * axis.values[i];
        pin -= overlap * axis.pin;
      }
      const norm = Math.sqrt(dot(values, values));
      if (!(norm > 1e-3 * before)) continue; // what is left of a repeated predictor is the rounding of the draws
      this.axes.push({ values: values.map((value) => value / norm), pin: pin / norm });
      for (let i = 0; i < count; i++) this.weights[i] += (values[i] * pin) / norm ** 2;
    }
    /** The standard error of a fitted value at the pins, in units of the residuals' sd. */
    this.noise = Math.sqrt(1 / count + dot(this.weights, this.weights));
  }

  /** How much higher the fit of a response is at the pins than at each draw.
   * @param {Float64Array} response */
  rises(response) {
    const rises = new Float64Array(response.length);
    for (const { values, pin } of this.axes) {
      const slope = dot(values, response);
      for (let i = 0; i < rises.length; i++) rises[i] += slope * (pin - values[i]);
    }
    return rises;
  }

  /** Move a response, in place, to the location that it has at the pins.
   * @param {Float64Array} response */
  shift(response) {
    const rises = this.rises(response);
    for (let i = 0; i < rises.length; i++) response[i] += rises[i];
    return response;
  }

  /** And then to the scale. A slope of the absolute residuals, over their mean, is that of the log of the scale.
   * @param {Float64Array} response */
  rescale(response) {
    const [mean, sizes] = [total(response) / response.length, absoluteDeviations(response)];
    const [rises, size] = [this.rises(sizes), total(sizes) / sizes.length];
    for (let i = 0; i < rises.length && size > 0; i++) {
      response[i] = mean + (response[i] - mean) * Math.exp(clamped(rises[i] / size, -1, 1));
    }
    return response;
  }

  /** How far the mean of a response is from its fitted value at the pins, and the standard error of that gap.
   * @param {Float64Array} response */
  gap(response) {
    const mean = total(response) / response.length;
    let [sum, squares] = [0, 0];
    for (let i = 0; i < response.length; i++) {
      const term = this.weights[i] * (response[i] - mean);
      sum += term;
      squares += term * term;
    }
    return { size: Math.abs(sum), error: Math.sqrt(squares) };
  }
}

/** @param {Float64Array} values */
function absoluteDeviations(values) {
  const deviations = centred(values);
  for (let i = 0; i < deviations.length; i++) deviations[i] = Math.abs(deviations[i]);
  return deviations;
}
