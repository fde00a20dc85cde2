/* CVODE and ARKODE on y' = A (y + square y²) + reaction(y), all in C. sundials.py compiles and calls this. For SUNDIALS 6. */

#include <arkode/arkode_arkstep.h>
#include <cvode/cvode.h>
#include <nvector/nvector_serial.h>
#include <string.h>
#include <sunlinsol/sunlinsol_klu.h>
#include <sunlinsol/sunlinsol_spgmr.h>
#include <sunmatrix/sunmatrix_sparse.h>
#include <time.h>

#include "vectors.h"

enum { BRUSSELATOR, LOGISTIC };

typedef struct {
    int n, *starts, *indices;
    double *entries;
} Matrix;

typedef struct {
    Matrix rows;    /* A by rows, for products */
    Matrix columns; /* A by columns, with room for whatever else the Newton matrix holds */
    int reaction;
    int exact_jacobian; /* whether the Newton matrix holds the reaction's Jacobian too */
    int krylov;         /* CVODE: GMRES with so many vectors, in place of KLU */
    int preconditions;  /* GMRES: with a symmetric Gauss-Seidel sweep */
    int order;          /* ARKODE: 4 or 5 */
    double square;
    double hold;        /* ARKODE: keep the step size, and so the factors, until it can grow by this factor */
    double end, tolerance, deadline;
    long steps, setups;
    double *scratch; /* two vectors */
} Run;

static int out_of_time(const Run *run) {
    struct timespec now;
    clock_gettime(CLOCK_REALTIME, &now);
    return now.tv_sec + 1e-9 * now.tv_nsec > run->deadline;
}

static void multiply(const Matrix *a, const double *restrict y, double *restrict out) {
    for (int i = 0; i < a->n; i++) {
        double sum = 0;
        for (int p = a->starts[i]; p < a->starts[i + 1]; p++) sum += a->entries[p] * y[a->indices[p]];
        out[i] = sum;
    }
}

static void add_reaction(const Run *run, const double *restrict y, double *restrict out) {
    int n = run->rows.n, half = n / 2;
    if (run->reaction == LOGISTIC) {
        for (int i = 0; i < n; i++) out[i] += 5 * y[i] * (1 - y[i]);
        return;
    }
    for (int i = 0; i < half; i++) {
        double gain = y[i] * (y[i] * y[half + i] - 3.4);
        out[i] += 1 + gain - y[i];
        out[half + i] -= gain;
    }
}

static double reaction_derivative(const Run *run, const double *y, int row, int column) {
    if (run->reaction == LOGISTIC) return row == column ? 5 - 10 * y[row] : 0;
    int half = run->rows.n / 2, cell = row % half;
    if (cell != column % half) return 0;
    double gain = column < half ? 2 * y[cell] * y[half + cell] - 3.4 : y[cell] * y[cell];
    return row < half ? gain - (column < half) : -gain;
}

static int implicit_part(double t, N_Vector state, N_Vector out, void *data) {
    const Run *run = data;
    const double *y = NV_DATA_S(state);
    if (run->square)
        for (int i = 0; i < run->rows.n; i++) run->scratch[i] = y[i] * (1 + run->square * y[i]);
    multiply(&run->rows, run->square ? run->scratch : y, NV_DATA_S(out));
    return -out_of_time(run);
}

/* Approximates (1 - gamma A D) z = r, with D the slope of y + square y², as (1/D - gamma A) x = r for x = D z. */
static int sweep(double t, N_Vector y, N_Vector f, N_Vector r, N_Vector z, double gamma, double delta, int side,
                 void *data) {
    const Run *run = data;
    const Matrix *a = &run->rows;
    double *x = NV_DATA_S(z), *inverse = run->scratch + a->n, *state = NV_DATA_S(y);
    for (int i = 0; i < a->n; i++) {
        double sum = 0, own = run->square ? 1 / (1 + 2 * run->square * state[i]) : 1;
        int p = a->starts[i];
        for (; a->indices[p] < i; p++) sum += a->entries[p] * x[a->indices[p]];
        inverse[i] = 1 / (own - gamma * a->entries[p]);
        x[i] = (NV_DATA_S(r)[i] + gamma * sum) * inverse[i];
    }
    for (int i = a->n - 1; i >= 0; i--) {
        double sum = 0;
        for (int p = a->starts[i + 1] - 1; a->indices[p] > i; p--) sum += a->entries[p] * x[a->indices[p]];
        x[i] += gamma * inverse[i] * sum;
    }
    if (run->square)
        for (int i = 0; i < a->n; i++) x[i] /= 1 + 2 * run->square * state[i];
    return 0;
}

static int explicit_part(double t, N_Vector y, N_Vector out, void *run) {
    memset(NV_DATA_S(out), 0, NV_LENGTH_S(out) * sizeof(double));
    add_reaction(run, NV_DATA_S(y), NV_DATA_S(out));
    return 0;
}

static int both_parts(double t, N_Vector y, N_Vector out, void *run) {
    int flag = implicit_part(t, y, out, run);
    add_reaction(run, NV_DATA_S(y), NV_DATA_S(out));
    return flag;
}

static int jacobian(double t, N_Vector y, N_Vector f, SUNMatrix out, void *data, N_Vector a, N_Vector b, N_Vector c) {
    const Run *run = data;
    const Matrix *m = &run->columns;
    for (int column = 0; column <= m->n; column++) SM_INDEXPTRS_S(out)[column] = m->starts[column];
    for (int column = 0; column < m->n; column++)
        for (int p = m->starts[column]; p < m->starts[column + 1]; p++) {
            int row = SM_INDEXVALS_S(out)[p] = m->indices[p];
            double reaction = run->exact_jacobian ? reaction_derivative(run, NV_DATA_S(y), row, column) : 0;
            SM_DATA_S(out)[p] = m->entries[p] * (1 + 2 * run->square * NV_DATA_S(y)[column]) + reaction;
        }
    return 0;
}

static int run_cvode(Run *run, N_Vector y, SUNLinearSolver solver, SUNMatrix matrix, SUNContext context) {
    void *memory = CVodeCreate(CV_BDF, context);
    double t;
    int flag = CVodeInit(memory, both_parts, 0, y) || CVodeSetUserData(memory, run) ||
               CVodeSStolerances(memory, run->tolerance, run->tolerance) || CVodeSetErrFile(memory, NULL) ||
               CVodeSetLinearSolver(memory, solver, matrix) || (matrix && CVodeSetJacFn(memory, jacobian)) ||
               (run->preconditions && CVodeSetPreconditioner(memory, NULL, sweep)) ||
               CVodeSetMaxNumSteps(memory, -1) || CVodeSetStopTime(memory, run->end) ||
               /* By default it factorises every 20 steps, needed or not. */
               CVodeSetLSetupFrequency(memory, 200);
    flag = flag ? CV_ILL_INPUT : CVode(memory, run->end, y, &t, CV_NORMAL);
    CVodeGetNumSteps(memory, &run->steps);
    CVodeGetNumLinSolvSetups(memory, &run->setups);
    CVodeFree(&memory);
    return flag;
}

static int run_arkode(Run *run, N_Vector y, SUNLinearSolver solver, SUNMatrix matrix, SUNContext context) {
    void *memory = ARKStepCreate(explicit_part, implicit_part, 0, y, context);
    int fifth = run->order == 5;
    double t;
    int flag = ARKStepSetUserData(memory, run) || ARKStepSStolerances(memory, run->tolerance, run->tolerance) ||
               ARKStepSetErrFile(memory, NULL) ||
               ARKStepSetTableNum(memory, fifth ? ARKODE_ARK548L2SAb_DIRK_8_4_5 : ARKODE_ARK437L2SA_DIRK_7_3_4,
                                  fifth ? ARKODE_ARK548L2SAb_ERK_8_4_5 : ARKODE_ARK437L2SA_ERK_7_3_4) ||
               ARKStepSetLinearSolver(memory, solver, matrix) || ARKStepSetJacFn(memory, jacobian) ||
               (!run->square && ARKStepSetLinear(memory, 0)) ||
               ARKStepSetDeduceImplicitRhs(memory, SUNTRUE) ||
               ARKStepSetLSetupFrequency(memory, run->square ? 20 : 1000000) ||
               ARKStepSetFixedStepBounds(memory, 1, run->hold) ||
               ARKStepSetMaxNumSteps(memory, -1) || ARKStepSetStopTime(memory, run->end);
    flag = flag ? ARK_ILL_INPUT : ARKStepEvolve(memory, run->end, y, &t, ARK_NORMAL);
    ARKStepGetNumSteps(memory, &run->steps);
    ARKStepGetNumLinSolvSetups(memory, &run->setups);
    ARKStepFree(&memory);
    return flag;
}

/* Advances `state` in place, by ARKODE if an order is given. Returns SUNDIALS's flag, negative on failure. */
int integrate(Run *run, double *state) {
    SUNContext context;
    SUNContext_Create(NULL, &context);
    int n = run->rows.n;
    N_Vector y = N_VMake_Serial(n, state, context);
    use_optimised_loops(y);
    SUNMatrix matrix = run->krylov ? NULL : SUNSparseMatrix(n, n, run->columns.starts[n], CSC_MAT, context);
    int side = run->preconditions ? SUN_PREC_LEFT : SUN_PREC_NONE;
    SUNLinearSolver solver =
        matrix ? SUNLinSol_KLU(y, matrix, context) : SUNLinSol_SPGMR(y, side, run->krylov, context);
    if (matrix) SUNLinSol_KLUSetOrdering(solver, 0); /* AMD, which fills in less than the default */
    int flag = (run->order ? run_arkode : run_cvode)(run, y, solver, matrix, context);
    SUNLinSolFree(solver);
    if (matrix) SUNMatDestroy(matrix);
    N_VDestroy(y);
    SUNContext_Free(&context);
    return flag;
}
