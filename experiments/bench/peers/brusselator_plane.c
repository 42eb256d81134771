/* `brusselator_plane` on 32 by 32 cells, with the two species of each cell together.
 * `grids.py` puts the heat source, `spot`, before this text. */

#define SIDE 32
#define ROW (2 * SIDE)

void rhs(double t, const double *restrict y, const double *p, double *restrict out) {
  const int last = ROW - 2;
  double rate = p[0] * SIDE * SIDE;
  double heated = t >= 1.1;
  for (int row = 0; row < SIDE; row++) {
    const double *here = y + ROW * row;
    const double *above = y + ROW * ((row + 1) % SIDE);
    const double *below = y + ROW * ((row + SIDE - 1) % SIDE);
    double *change = out + ROW * row;
    for (int i = 2; i < last; i++)
      change[i] = rate * (above[i] + below[i] + here[i - 2] + here[i + 2] - 4 * here[i]);
    for (int i = 0; i < 2; i++) {
      int j = last + i;
      change[i] = rate * (above[i] + below[i] + here[j] + here[i + 2] - 4 * here[i]);
      change[j] = rate * (above[j] + below[j] + here[j - 2] + here[i] - 4 * here[j]);
    }
  }
  for (int cell = 0; cell < SIDE * SIDE; cell++) {
    double u = y[2 * cell];
    double turnover = u * u * y[2 * cell + 1];
    out[2 * cell] += 1 + turnover - 4.4 * u + heated * spot[cell];
    out[2 * cell + 1] += 3.4 * u - turnover;
  }
}
