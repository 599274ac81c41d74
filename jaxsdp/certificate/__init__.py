"""The certificate, which decides what has been proved. It trusts a solver for <C, X>, A(X) and tr X, which
give the objective and the infeasibility. The bound does not rest on them.

Every problem is turned into a maximum of <C, X> − h(A(X)). Read the modules in this order:

    iterate          what a solver hands over
    dual_bound       weak duality, which turns multipliers y and a limit on one eigenvalue into a bound
    verifiers        the two ways to find that limit: from products with the slack, or from its dense blocks
    formed_slack     the slack on dense blocks, formed with little rounding
    rounding_error   what is added to the limit and to the bound for rounding
    feasibility      the violation of the constraints, each against its own size
    zero             the default `atol`, for an optimal value of zero
    accuracy         the one test for `SOLVED`
    infeasibility    Farkas rays, for infeasible and unbounded problems
    termination      sharing out the tolerance, and the other statuses
    certify          the calls to all of these, in order
    rejudging        the same test on the host, after a way back that is not exact
    dual_side        the result as one of a matrix inequality, which is the dual problem

Three things that it relies on are elsewhere: the probabilistic Lanczos bound in
`linalg/eigenvalue_bounds.py`, the slack with its `total` and its count of roundings in `model/domains/`, and
h* in `model/targets.py`.
"""
