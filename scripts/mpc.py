"""Model predictive control of four coupled water tanks, with one factorization for the whole run.

P and A never change. Each step brings a new q and new bounds, and starts from the last step's solution.
"""

import numpy as np
from scipy.linalg import expm

from qadmm import solvers

HORIZON, STEPS, SECONDS = 10, 60, 2.0
PUMP_LIMIT, LEVEL_LIMIT = 2.0, 3.0  # volts and centimetres from the operating point

# Two pumps feed four tanks. The upper two tanks drain into the lower two, whose levels we steer to zero.
flows = np.diag([-1 / 60, -1 / 90, -1 / 25, -1 / 30]) + np.diag([1 / 25, 1 / 30], k=2)
pumps = np.array([[0.08, 0], [0, 0.06], [0, 0.05], [0.03, 0]])
drift, push = np.hsplit(expm(SECONDS * np.block([[flows, pumps], [np.zeros((2, 6))]]))[:4], [4])

# Over the horizon, levels = free @ (levels now) + forced @ voltages.
powers = [np.linalg.matrix_power(drift, k) for k in range(HORIZON + 1)]
free = np.vstack(powers[1:])
forced = sum(np.kron(np.eye(HORIZON, k=-k), powers[k] @ push) for k in range(HORIZON))
cost = forced.T * np.tile([1, 1, 0.01, 0.01], HORIZON)
P, A = cost @ forced + 0.05 * np.eye(2 * HORIZON), np.vstack([forced, np.eye(2 * HORIZON)])
limits = np.repeat([LEVEL_LIMIT, PUMP_LIMIT], [4 * HORIZON, 2 * HORIZON])


def control(warm: bool) -> None:
    program = solvers.QuadraticProgram(P, A, penalty="ghadimi")  # a fixed ρ, so the factorization is kept
    levels, plan, iterations = np.array([2.5, -2.5, 1.0, -1.0]), None, 0
    for _ in range(STEPS):
        offset = np.concatenate([free @ levels, np.zeros(2 * HORIZON)])
        plan = program.solve(cost @ free @ levels, -limits - offset, limits - offset, start=plan if warm else None)
        if plan.status != "solved":
            raise SystemExit(f"No plan: {plan.status}")
        levels, iterations = drift @ levels + push @ plan.x[:2], iterations + plan.iterations
    print(
        f"{'warm' if warm else 'cold'} starts: {iterations} iterations, {program.factorizations} factorization, "
        f"levels end within {abs(levels[:2]).max():.3f} cm"
    )


if __name__ == "__main__":
    control(warm=False)
    control(warm=True)
