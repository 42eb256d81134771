/* `reactor` on 256 cells, with the three species of each cell together. */

static inline double transport(double left, double here, double right) {
  return 0.07 * left - 0.04 * here - 0.03 * right;
}

void rhs(double t, const double *restrict y, const double *p, double *restrict out) {
  const int last = SIZE - 3;
  for (int i = 3; i < last; i++) out[i] = transport(y[i - 3], y[i], y[i + 3]);
  for (int i = 0; i < 3; i++) {
    out[i] = transport(y[last + i], y[i], y[i + 3]);
    out[last + i] = transport(y[last + i - 3], y[last + i], y[i]);
  }
  for (int i = 0; i < SIZE; i += 3) {
    double decay = p[0] * y[i];
    double reverse = 1e4 * y[i + 1] * y[i + 2];
    double pairing = 3e7 * y[i + 1] * y[i + 1];
    out[i] += reverse - decay;
    out[i + 1] += decay - reverse - pairing;
    out[i + 2] += pairing;
  }
}

/* The block of each cell by rows, and then each entry's left and right neighbour. */
void jac(double t, const double *restrict y, const double *p, double *restrict out) {
  for (int i = 0; i < SIZE; i += 3) {
    double b = y[i + 1];
    double c = y[i + 2];
    *out++ = -p[0] - 0.04;
    *out++ = 1e4 * c;
    *out++ = 1e4 * b;

    *out++ = p[0];
    *out++ = -1e4 * c - 6e7 * b - 0.04;
    *out++ = -1e4 * b;

    *out++ = 0;
    *out++ = 6e7 * b;
    *out++ = -0.04;
  }
  for (int i = 0; i < SIZE; i++) {
    *out++ = 0.07;
    *out++ = -0.03;
  }
}
