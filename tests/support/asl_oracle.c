/* The AMPL Solver Library as an oracle. Run it as a process: the library exits on bad input.
 *
 *   eval FILE    reads points (raw doubles) from standard input; writes raw doubles, see evaluate()
 *   sol FILE     reads the .sol beside FILE; prints its code, residual, x, duals and message
 *   answer FILE  writes a .sol beside FILE, in the form that matches it
 *   time FILE    prints the processor seconds of reading, of the rows, and of the Jacobian after them
 */
#include <math.h>
#include <time.h>
#include "getstub.h"

static void put(double value) { fwrite(&value, sizeof value, 1, stdout); }
static void put_all(const double *values, int count) { fwrite(values, sizeof *values, count, stdout); }
static double seconds(void) { return (double)clock() / CLOCKS_PER_SEC; }

static void print_all(const double *values, int count) {
    for (int k = 0; values && k < count; k++) printf("%.17g ", values[k]);
    printf("\n");
}

static int evaluate(ASL *asl, double *x, double *bodies, double *jacobian) {
    put(n_var), put(n_con), put(nzc);
    put_all(x, n_var), put_all(LUv, 2 * n_var), put_all(LUrhs, 2 * n_con);
    for (int i = 0; i < n_con; i++) put(cvar[i] - 1);
    for (int i = 0; i < n_con; i++)
        for (cgrad *entry = Cgrad[i]; entry; entry = entry->next) put(i), put(entry->varno), put(entry->goff);
    while (fread(x, sizeof *x, n_var, stdin) == (size_t)n_var) {
        fint no_value = 0, no_slope = 0;
        want_deriv = 0; /* or a missing derivative would count against the value */
        x0kind = ASL_first_x;
        conval(x, bodies, &no_value);
        put(no_value), put_all(bodies, n_con);
        want_deriv = 1;
        x0kind = ASL_first_x;
        conval(x, bodies, &no_slope);
        if (!no_slope) jacval(x, jacobian, &no_slope);
        put(no_slope), put_all(jacobian, nzc);
    }
    return 0;
}

static double residual(ASL *asl, double *x, double *bodies) {
    fint failed = 0;
    double worst = 0;
    if (!x) return INFINITY;
    for (int j = 0; j < n_var; j++) {
        if (!isfinite(x[j])) return INFINITY;
        worst = fmax(worst, fmax(LUv[2 * j] - x[j], x[j] - LUv[2 * j + 1]));
    }
    want_deriv = 0;
    conval(x, bodies, &failed);
    for (int i = 0; i < n_con; i++) {
        int j = cvar[i] - 1;
        double gap = fmax(LUrhs[2 * i] - bodies[i], bodies[i] - LUrhs[2 * i + 1]);
        if (failed || !isfinite(bodies[i])) return INFINITY;
        if (j >= 0) gap = fabs(fmax(x[j] - LUv[2 * j + 1], fmin(x[j] - LUv[2 * j], bodies[i])));
        worst = fmax(worst, gap);
    }
    return worst;
}

static int report_solution(ASL *asl, double *bodies) {
    double *x = NULL, *duals = NULL;
    solve_result_num = -1;
    char *message = read_soln(&x, &duals);
    if (!message) return 1;
    printf("%d %.17g\n", solve_result_num, residual(asl, x, bodies));
    print_all(x, n_var), print_all(duals, n_con);
    printf("%s", message);
    return 0;
}

static int report_times(ASL *asl, double reading, double *x, double *bodies, double *jacobian) {
    double rows = INFINITY, slopes = INFINITY;
    for (int round = 0; round < 7; round++) {
        fint failed = 0;
        x[0] += 1e-9;
        double start = seconds();
        conval(x, bodies, &failed);
        double middle = seconds();
        jacval(x, jacobian, &failed);
        if (failed) return 1;
        rows = fmin(rows, middle - start), slopes = fmin(slopes, seconds() - middle);
    }
    printf("%g %g %g\n", reading, rows, slopes);
    return 0;
}

int main(int argc, char **argv) {
    if (argc != 3) return 2;
    double start = seconds();
    ASL *asl = ASL_alloc(ASL_read_fg);
    FILE *file = jac0dim(argv[2], (ftnlen)strlen(argv[2]));
    double *x = X0 = calloc(n_var, sizeof *x);
    cvar = calloc(n_con + 1, sizeof *cvar);
    fg_read(file, ASL_no_linear_cc_rhs_adjust | ASL_allow_CLP); /* linear pairs keep their constants */
    double reading = seconds() - start;
    double *bodies = calloc(n_con + 1, sizeof *x), *jacobian = calloc(nzc + 1, sizeof *x);

    if (!strcmp(argv[1], "eval")) return evaluate(asl, x, bodies, jacobian);
    if (!strcmp(argv[1], "sol")) return report_solution(asl, bodies);
    if (!strcmp(argv[1], "time")) return report_times(asl, reading, x, bodies, jacobian);
    amplflag = 1, solve_result_num = 402;
    conval(x, bodies, NULL);
    write_sol("first\n\nthird", x, bodies, NULL);
    return 0;
}
