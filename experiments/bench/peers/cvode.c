/* Solves each member in turn with CVODE's BDF. `compiled.py` puts these before this text:
 *
 *   SIZE               the number of states
 *   NONZEROS, ENTRIES  where `jac` has values; with none, the linear solver is GMRES
 *   BAND               the half-width of a banded matrix, or 0 for a dense one
 *   rhs, jac           the model
 */
#include <stdlib.h>

#include <cvode/cvode.h>
#include <nvector/nvector_serial.h>
#include <sunlinsol/sunlinsol_band.h>
#include <sunlinsol/sunlinsol_dense.h>
#include <sunlinsol/sunlinsol_spgmr.h>

static int field(double t, N_Vector y, N_Vector out, void *args) {
  rhs(t, NV_DATA_S(y), args, NV_DATA_S(out));
  return 0;
}

#if NONZEROS
static int jacobian(double t, N_Vector y, N_Vector slope, SUNMatrix matrix, void *args,
                    N_Vector work1, N_Vector work2, N_Vector work3) {
  static const int entries[][2] = {ENTRIES};
  static double values[NONZEROS];
  jac(t, NV_DATA_S(y), args, values);
  for (int k = 0; k < NONZEROS; k++) {
    int row = entries[k][0];
    int column = entries[k][1];
#if BAND
    /* This drops the corners of a ring, which Newton's iteration tolerates. */
    if (abs(row - column) <= BAND) SM_ELEMENT_B(matrix, row, column) = values[k];
#else
    SM_ELEMENT_D(matrix, row, column) = values[k];
#endif
  }
  return 0;
}
#endif

/* `ys` holds each member's start as its first save. A save that is not reached is left alone. */
void run(long members, long saves, long parameters, double *ts, double *args, double *ys,
         double rtol, double atol) {
  SUNContext context;
  SUNContext_Create(0, &context);
  N_Vector y = N_VNew_Serial(SIZE, context);
  N_VConst(0, y);
#if !NONZEROS
  SUNMatrix matrix = NULL;
  SUNLinearSolver solver = SUNLinSol_SPGMR(y, SUN_PREC_NONE, 0, context);
#elif BAND
  SUNMatrix matrix = SUNBandMatrix(SIZE, BAND, BAND, context);
  SUNLinearSolver solver = SUNLinSol_Band(y, matrix, context);
#else
  SUNMatrix matrix = SUNDenseMatrix(SIZE, SIZE, context);
  SUNLinearSolver solver = SUNLinSol_Dense(y, matrix, context);
#endif
  void *cvode = CVodeCreate(CV_BDF, context);
  CVodeInit(cvode, field, ts[0], y);
  CVodeSStolerances(cvode, rtol, atol);
  /* At a loose tolerance kinetics can run away, which on a grid would waste minutes. */
  CVodeSetMaxNumSteps(cvode, SIZE > 100 && rtol > 1e-6 ? 3000 : 100000);
  CVodeSetLinearSolver(cvode, solver, matrix);
  CVodeSetErrFile(cvode, NULL);
#if NONZEROS
  CVodeSetJacFn(cvode, jacobian);
#endif

  for (long member = 0; member < members; member++) {
    double *own = ys + member * saves * SIZE;
    for (long i = 0; i < SIZE; i++) NV_Ith_S(y, i) = own[i];
    CVodeReInit(cvode, ts[0], y);
    CVodeSetUserData(cvode, args + member * parameters);
    for (long save = 1; save < saves; save++) {
      double reached;
      if (CVode(cvode, ts[save], y, &reached, CV_NORMAL) < 0) break;
      for (long i = 0; i < SIZE; i++) own[save * SIZE + i] = NV_Ith_S(y, i);
    }
  }

  CVodeFree(&cvode);
  SUNLinSolFree(solver);
  SUNMatDestroy(matrix);
  N_VDestroy(y);
  SUNContext_Free(&context);
}
