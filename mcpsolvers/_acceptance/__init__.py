"""The acceptance test: whether a point of the box is a solution. It is the same for every size and method.

Let r = mid(x - l, x - u, F) be the natural residual. The violation v_i is |F_i|, or zero if x_i is exactly on
a bound that allows the sign of F_i. The terms of row i are t_i = (|J| |x|)_i, and rtol is 1e-6. A solution
has

1. a small residual: |r_i| <= tol, or else |r_i| <= 8 eps t_i if no tol was given (`rounding`);
2. a small componentwise backward error: 2 v_i <= rtol t_i (`backward_error`), except in
   - negligible rows, with v_i <= 1e-10 (|J| s)_i or 2 v_i <= 1e-8 (|J| b)_i, where s and b are sizes that the
     variables could have by their rows and by their blocks, and F is linear that far (`negligible`),
   - rows that tend to hold on a bound or at zero, where F is undefined, as x log x does (`spurious`), and
   - rows in which the noise of F is seen to stop Newton's method (`repair`);
3. no underflow: a row that is zero is not just an asymptote, as exp(-x) is at 800 (`spurious`);
4. no divergence: t_i is within 1000 times the terms at the solution nearest to the start, wherever larger
   terms could hide an error, and rounding does not hide the data of rows that depend on each other
   (`spurious`);
5. no collapse: if F is homogeneous in variables that have fallen far below their start, the point still holds
   when they are multiplied back (`collapse`). This is tested once, on the final answer.

`accept` applies the test. A point that fails is first repaired, and its repairs are tested afresh, so they
need only be good guesses. The size of the problem sets the `RepairEffort`, and nothing else.
"""
