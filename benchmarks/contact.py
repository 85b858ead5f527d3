"""solve_contact with its defaults on the FCLIB files, checked without its help, and Table 3 of Acary et al."""

import time
from dataclasses import replace

import h5py
import numpy as np
from numpy.linalg import norm

from benchmarks.common import data_folder, print_table
from qadmm import solvers


def read_dense(path):
    """M, H, f, w and mu from a file of triplets, without the product's reader."""
    with h5py.File(path) as file:
        group, matrices = file["fclib_global"], []
        for part in (group["M"], group["H"]):
            matrices.append(np.zeros((part["m"][0], part["n"][0])))
            np.add.at(matrices[-1], (part["i"][:], part["p"][:]), part["x"][:])
        return *matrices, *(group["vectors"][name][:] for name in ("f", "w", "mu"))


def nearest_in_cone(point, mu):
    normal, tangent = point[0], norm(point[1:])
    if mu * tangent <= -normal:
        return np.zeros(3)
    if tangent <= mu * normal:
        return point
    edge = np.array([1, *(mu * point[1:] / tangent)])
    return edge * (edge @ point) / (edge @ edge)


def errors(M, H, f, w, mu, v, r):
    """‖Mv - Hr - f‖ / ‖f‖, and the natural map ‖r - Π(r - u - Φ(u))‖ / max(‖r‖, ‖u‖)."""
    u = H.T @ v + w
    natural = [
        force - nearest_in_cone(force - speed - [friction * norm(speed[1:]), 0, 0], friction)
        for force, speed, friction in zip(r.reshape(-1, 3), u.reshape(-1, 3), mu, strict=True)
    ]
    return norm(M @ v - H @ r - f) / norm(f), norm(natural) / max(norm(r), norm(u))


def slip_norm(problem, **options):
    """‖Φ(u)‖ at the solution."""
    found = solvers.solve_contact(problem, **options)
    if found.status != "solved":
        raise RuntimeError(f"The solver ended with {found.status}.")
    u = found.u.reshape(-1, 3)
    return norm(problem.mu * norm(u[:, 1:], axis=1))


def main():
    folder, rows = data_folder() / "fclib", []
    for path in sorted(folder.glob("*.hdf5")):
        problem, began = solvers.read_fclib(path), time.perf_counter()
        found = solvers.solve_contact(problem)
        seconds = time.perf_counter() - began
        checked = (f"{value:.0e}" for value in errors(*read_dense(path), found.v, found.r))
        rows.append((path.stem, len(problem.mu), found.status, found.iterations, *checked, f"{seconds:.2f}"))
    print_table(("file", "contacts", "status", "iterations", "momentum", "natural map", "seconds"), rows)

    problem = solvers.read_fclib(folder / "Box_Stacks-i1000-352-6.hdf5")
    signs = {"the report's": replace(problem, f=-problem.f), "FCLIB's": problem}
    updates = "internal", "external"
    rows = [(name, *(f"{slip_norm(p, s_update=update):.4f}" for update in updates)) for name, p in signs.items()]
    print_table(("sign of f", *updates), rows)


if __name__ == "__main__":
    main()
