/* Debian builds SUNDIALS without optimisation, which makes its vector loops several times slower than they need be.
   These take their place, so that the comparison is with SUNDIALS as someone who cares for speed would build it. */

#include <math.h>
#include <nvector/nvector_serial.h>

#define DATA(v) double *v##s = NV_DATA_S(v)
#define EACH(v) _Pragma("omp simd") for (int i = 0; i < NV_LENGTH_S(v); i++)
#define SUM(v) _Pragma("omp simd reduction(+ : sum)") for (int i = 0; i < NV_LENGTH_S(v); i++)

static void linear_sum(double a, N_Vector x, double b, N_Vector y, N_Vector z) {
    DATA(x); DATA(y); DATA(z);
    EACH(z) zs[i] = a * xs[i] + b * ys[i];
}

static void constant(double c, N_Vector z) { DATA(z); EACH(z) zs[i] = c; }
static void scale(double c, N_Vector x, N_Vector z) { DATA(x); DATA(z); EACH(z) zs[i] = c * xs[i]; }
static void add_constant(N_Vector x, double c, N_Vector z) { DATA(x); DATA(z); EACH(z) zs[i] = xs[i] + c; }
static void absolute(N_Vector x, N_Vector z) { DATA(x); DATA(z); EACH(z) zs[i] = fabs(xs[i]); }
static void invert(N_Vector x, N_Vector z) { DATA(x); DATA(z); EACH(z) zs[i] = 1 / xs[i]; }
static void product(N_Vector x, N_Vector y, N_Vector z) { DATA(x); DATA(y); DATA(z); EACH(z) zs[i] = xs[i] * ys[i]; }
static void quotient(N_Vector x, N_Vector y, N_Vector z) { DATA(x); DATA(y); DATA(z); EACH(z) zs[i] = xs[i] / ys[i]; }

static double dot(N_Vector x, N_Vector y) {
    DATA(x); DATA(y);
    double sum = 0;
    SUM(x) sum += xs[i] * ys[i];
    return sum;
}

static double weighted_norm(N_Vector x, N_Vector w) {
    DATA(x); DATA(w);
    double sum = 0;
    SUM(x) sum += (xs[i] * ws[i]) * (xs[i] * ws[i]);
    return sqrt(sum / NV_LENGTH_S(x));
}

/* Clones inherit these, and SUNDIALS builds its fused operations from them. */
static void use_optimised_loops(N_Vector v) {
    v->ops->nvlinearsum = linear_sum;
    v->ops->nvconst = constant;
    v->ops->nvscale = scale;
    v->ops->nvaddconst = add_constant;
    v->ops->nvabs = absolute;
    v->ops->nvinv = invert;
    v->ops->nvprod = product;
    v->ops->nvdiv = quotient;
    v->ops->nvdotprod = dot;
    v->ops->nvwrmsnorm = weighted_norm;
}
