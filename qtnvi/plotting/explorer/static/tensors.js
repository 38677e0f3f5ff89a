// The two contractions that a tree needs, on flat arrays seen as (before, axis, after).

/** @typedef {(left: Numbers, right: Numbers, sign: number, sum: Float64Array) => void} AddProduct */

/** A complex product from up to four real ones. `conjugate` is -1 to conjugate the right factor, or else 1.
 * @param {Complex} left @param {Complex} right @param {number} conjugate @param {number} length
 * @param {AddProduct} add @returns {Complex} */
function complexProduct(left, right, conjugate, length, add) {
  const re = new Float64Array(length);
  add(left.re, right.re, 1, re);
  if (!left.im && !right.im) return { re, im: null };
  const im = new Float64Array(length);
  if (left.im && right.im) add(left.im, right.im, -conjugate, re);
  if (left.im) add(left.im, right.re, 1, im);
  if (right.im) add(left.re, right.im, conjugate, im);
  return { re, im };
}

/** @param {number[]} shape @param {number} axis */
function strideOf(shape, axis) {
  return shape.slice(axis + 1).reduce((product, size) => product * size, 1);
}

/** B[.., b, ..] = sum_a A[.., a, ..] M[a, b].
 * @param {Complex} tensor @param {number[]} shape @param {number} axis @param {Complex} matrix */
function applied(tensor, shape, axis, matrix) {
  const [size, after] = [shape[axis], strideOf(shape, axis)];
  return complexProduct(tensor, matrix, 1, tensor.re.length, (array, entries, sign, sum) => {
    for (let start = 0; start < array.length; start += size * after) {
      for (let a = 0; a < size; a++) {
        for (let b = 0; b < size; b++) {
          const entry = sign * entries[a * size + b];
          const from = start + a * after;
          const to = start + b * after;
          for (let i = 0; i < after; i++) sum[to + i] += entry * array[from + i];
        }
      }
    }
  });
}

/** R[a, b] = sum over the other axes of ket[.., a, ..] conj(bra[.., b, ..]).
 * @param {Complex} ket @param {Complex} bra @param {number[]} shape @param {number} axis */
function reduced(ket, bra, shape, axis) {
  const [size, after] = [shape[axis], strideOf(shape, axis)];
  return complexProduct(ket, bra, -1, size * size, (left, right, sign, sum) => {
    for (let start = 0; start < left.length; start += size * after) {
      for (let a = 0; a < size; a++) {
        for (let b = 0; b < size; b++) {
          const first = start + a * after;
          const second = start + b * after;
          let entry = 0;
          for (let i = 0; i < after; i++) entry += left[first + i] * right[second + i];
          sum[a * size + b] += sign * entry;
        }
      }
    }
  });
}

/** Divide some Hermitian matrices by the sum of their traces, in place, so that a long product cannot underflow.
 * @param {Complex[]} matrices */
function normalise(matrices) {
  let trace = 0;
  for (const { re } of matrices) {
    const step = Math.sqrt(re.length) + 1;
    for (let i = 0; i < re.length; i += step) trace += re[i];
  }
  for (const { re, im } of matrices) {
    for (const part of im ? [re, im] : [re]) {
      for (let i = 0; i < part.length; i++) part[i] /= trace;
    }
  }
}

/** v v^T.
 * @param {Numbers} vector @returns {Complex} */
function outer(vector) {
  const size = vector.length;
  const re = new Float64Array(size * size);
  for (let a = 0; a < size; a++) {
    for (let b = 0; b < size; b++) re[a * size + b] = vector[a] * vector[b];
  }
  return { re, im: null };
}

/** v^T M v for each row v of `rows`, and a symmetric M. Rounding cannot make it negative.
 * @param {Numbers} matrix @param {Numbers} rows */
function quadraticForms(matrix, rows) {
  const size = Math.sqrt(matrix.length) | 0;
  const forms = new Float64Array(rows.length / size);
  for (let n = 0, start = 0; n < forms.length; n++, start += size) {
    let half = 0;
    for (let a = 0; a < size; a++) {
      let row = (matrix[a * size + a] * rows[start + a]) / 2;
      for (let b = 0; b < a; b++) row += matrix[a * size + b] * rows[start + b];
      half += row * rows[start + a];
    }
    forms[n] = Math.max(2 * half, 0);
  }
  return forms;
}
