"""The methods. Each works on a whole batch, and only proposes its answer.

result.method          File            With
kernel                 kernel          kernels/active_set.h
quasi_newton           quasi_newton
active_set             pivoting        splitting, for its first guess
exchange, orthogonal   exchange
interior               interior        series, interior_steps
projected_gradient     gradient        search, face
"""
