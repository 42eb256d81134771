/* `brusselator_line` on 500 cells, with the two species of each cell together. */

void rhs(double t, const double *restrict y, const double *p, double *restrict out) {
  const double edge[] = {1, 3};
  const int last = SIZE - 2;
  double rate = p[0] * 501 * 501;
  for (int i = 2; i < last; i++) out[i] = rate * (y[i - 2] - 2 * y[i] + y[i + 2]);
  for (int i = 0; i < 2; i++) {
    out[i] = rate * (edge[i] - 2 * y[i] + y[i + 2]);
    out[last + i] = rate * (edge[i] - 2 * y[last + i] + y[last + i - 2]);
  }
  for (int i = 0; i < SIZE; i += 2) {
    double u = y[i];
    double turnover = u * u * y[i + 1];
    out[i] += 1 + turnover - 4 * u;
    out[i + 1] += 3 * u - turnover;
  }
}

/* The block of each cell by rows, and then the entries between neighbours, which are all alike. */
void jac(double t, const double *restrict y, const double *p, double *restrict out) {
  double rate = p[0] * 501 * 501;
  for (int i = 0; i < SIZE; i += 2) {
    double u = y[i];
    double v = y[i + 1];
    *out++ = 2 * u * v - 4 - 2 * rate;
    *out++ = u * u;

    *out++ = 3 - 2 * u * v;
    *out++ = -u * u - 2 * rate;
  }
  for (int i = 0; i < 2 * (SIZE - 2); i++) *out++ = rate;
}
