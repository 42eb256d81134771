/* Solves each member in turn with LSODA. `compiled.py` puts SIZE and `rhs` before this text. */

void lsoda_wrapper(void *field, int size, double *y0, void *args, int saves, double *ts,
                   double *ys, double rtol, double atol, int max_steps, int *success);

static void field(double t, double *y, double *out, void *args) { rhs(t, y, args, out); }

/* `ys` holds each member's start as its first save. A member that fails ends in NaN. */
void run(long members, long saves, long parameters, double *ts, double *args, double *ys,
         double rtol, double atol) {
  for (long member = 0; member < members; member++) {
    double *own = ys + member * saves * SIZE;
    double start[SIZE];
    int success;
    for (long i = 0; i < SIZE; i++) start[i] = own[i];
    lsoda_wrapper(field, SIZE, start, args + member * parameters, saves, ts, own, rtol, atol,
                  1000000, &success);
    if (success != 1) own[saves * SIZE - 1] = NAN;
  }
}
