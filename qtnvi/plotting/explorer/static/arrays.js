// Reading and summing arrays.

/** @param {Packed} text */
function bytesOf(text) {
  const letters = atob(text);
  const bytes = new Uint8Array(letters.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = letters.charCodeAt(i);
  return bytes.buffer;
}

/** Single precision in the page, and double for the sums.
 * @param {Packed} text */
function unpacked(text) {
  return Float64Array.from(new Float32Array(bytesOf(text)));
}

/** @param {Numbers | number[]} values */
function total(values) {
  let sum = 0;
  for (let i = 0; i < values.length; i++) sum += values[i];
  return sum;
}

/** @param {Numbers} left @param {Numbers} right */
function dot(left, right) {
  let sum = 0;
  for (let i = 0; i < left.length; i++) sum += left[i] * right[i];
  return sum;
}

/** A copy, less its mean.
 * @param {Float64Array} values */
function centred(values) {
  const [mean, copy] = [total(values) / values.length, new Float64Array(values.length)];
  for (let i = 0; i < values.length; i++) copy[i] = values[i] - mean;
  return copy;
}

/** @param {Float64Array} values @param {number[]} rows */
function taken(values, rows) {
  const some = new Float64Array(rows.length);
  for (let i = 0; i < rows.length; i++) some[i] = values[rows[i]];
  return some;
}

/** @param {number} value @param {number} low @param {number} high */
function clamped(value, low, high) {
  return Math.min(Math.max(value, low), high);
}

/** The last place in an ascending array that is not above `value`, short of its end, by bisection.
 * @param {Numbers | number[]} ascending @param {number} value */
function cellOf(ascending, value) {
  let [low, high] = [0, ascending.length - 1];
  while (high - low > 1) {
    const middle = (low + high) >> 1;
    if (ascending[middle] <= value) low = middle;
    else high = middle;
  }
  return low;
}

/** The value that sorting would put at a place, by Hoare's quickselect. It reorders the values.
 * @param {Float64Array} values @param {number} place */
function selected(values, place) {
  for (let low = 0, high = values.length - 1; low < high;) {
    const pivot = values[place];
    let [i, j] = [low, high];
    while (i <= j) {
      while (values[i] < pivot) i++;
      while (values[j] > pivot) j--;
      if (i > j) break;
      const swapped = values[i];
      values[i++] = values[j];
      values[j--] = swapped;
    }
    if (j < place) low = i;
    if (place < i) high = j;
  }
  return values[place];
}

/** The middles of equal cells.
 * @param {Span} span @param {number} count */
function middles([low, high], count) {
  return Float64Array.from({ length: count }, (_, i) => low + ((high - low) * (i + 0.5)) / count);
}

/** A function that computes each of its values once.
 * @template Key, Value @param {(key: Key) => Value} compute @returns {(key: Key) => Value} */
function remembered(compute) {
  const known = new Map();
  return (key) => {
    if (!known.has(key)) known.set(key, compute(key));
    return known.get(key);
  };
}

/** @template Item @param {Item[]} items @param {number} size */
function inGroups(items, size) {
  return Array.from({ length: Math.ceil(items.length / size) }, (_, i) => items.slice(i * size, (i + 1) * size));
}
