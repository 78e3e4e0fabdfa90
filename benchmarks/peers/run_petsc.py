"""Solve a problem file with one of PETSc's variational-inequality solvers: FILE SETTING SECONDS.

A setting is a solver and a linear solver from the tables below, such as rsls/icc.
"""

import sys

import numpy as np
from exchange import TOLERANCE, load, measure
from petsc4py import PETSc

SOLVERS = {
    "rsls": "-snes_type vinewtonrsls",
    "rsls-full": "-snes_type vinewtonrsls -snes_linesearch_type basic",
    "ssls": "-snes_type vinewtonssls",
}
LINEAR_SOLVERS = {
    "icc": "-ksp_type cg -pc_type icc",
    "icc-loose": "-ksp_type cg -pc_type icc -ksp_rtol 1e-2",
    "ilu-loose": "-ksp_type bcgs -pc_type ilu -ksp_rtol 1e-2",
    "hypre": "-ksp_type gmres -pc_type hypre -ksp_rtol 1e-2",
    "cholmod": "-ksp_type preonly -pc_type cholesky -pc_factor_mat_solver_type cholmod",
    "umfpack": "-ksp_type preonly -pc_type lu -pc_factor_mat_solver_type umfpack",
    "klu": "-ksp_type preonly -pc_type lu -pc_factor_mat_solver_type klu",
    "mumps": "-ksp_type preonly -pc_type lu -pc_factor_mat_solver_type mumps",
}


def vector(values):
    return PETSc.Vec().createWithArray(np.clip(values, PETSc.NINFINITY, PETSc.INFINITY))


def solve(p):
    matrix = PETSc.Mat().createAIJ((p.n, p.n), csr=(p.M.indptr, p.M.indices, p.M.data))

    def function(snes, x, f):
        f.array[:] = p.F(x.array_r)

    def jacobian(snes, x, target, preconditioner):
        # The semismooth solver overwrites the matrix with its own.
        if p.source or snes.getType() == "vinewtonssls":
            target.setValuesCSR(p.M.indptr, p.M.indices, p.J(x.array_r).data)
        target.assemble()

    def converged(snes, iteration, norms):
        # PETSc's own test is on the 2-norm, which would ask more of it than is asked of the others.
        x = np.clip(snes.getSolution().array_r, p.lower, p.upper)
        residual = np.abs(np.clip(p.F(x), x - p.upper, x - p.lower)).max()
        return PETSc.SNES.ConvergedReason.CONVERGED_FNORM_ABS if residual <= TOLERANCE else 0

    snes, x = PETSc.SNES().create(), vector(p.x0)
    snes.setFunction(function, x.duplicate())
    snes.setJacobian(jacobian, matrix)
    snes.setFromOptions()
    snes.setVariableBounds(vector(p.lower), vector(p.upper))
    snes.setTolerances(max_it=500)
    snes.setConvergenceTest(converged)
    snes.solve(None, x)
    return x.array_r.copy(), snes.getIterationNumber()


if __name__ == "__main__":
    path, setting, limit = sys.argv[1:]
    solver, linear_solver = setting.split("/")
    PETSc.Options().insertString(f"{SOLVERS[solver]} {LINEAR_SOLVERS[linear_solver]}")
    problem = load(path)
    measure(problem, lambda: solve(problem), float(limit))
