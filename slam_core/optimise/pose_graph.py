"""Pose-graph optimisation in Sim(3), SE(3), or 4 degrees of freedom (position and yaw)."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from slam_core import work
from slam_core.arrays import Array
from slam_core.geometry import (
    exp_rotation,
    inverse_right_jacobian,
    log_rotation,
    make_pose,
    rotate,
    scale_of,
    skew,
    transposed,
)

# A node steps in the world's frame: translation, rotation vector, logarithm of scale.
SIMILARITY = (0, 1, 2, 3, 4, 5, 6)
RIGID = (0, 1, 2, 3, 4, 5)
GRAVITY_ALIGNED = (0, 1, 2, 5)  # gravity and metres are known

_TOLERANCE = 1e-5  # of the cost
_MIN_DAMPING = 1e-12


@dataclass(frozen=True)
class Edges:
    """Measured `first_from_second` similarities, with square roots (n, 7, 7) of their information.

    A residual is (translation in the first node's frame, rotation, logarithm of scale): for
    nodes (s, R, p) and a measurement (z, Z, m),

        R1' (p2 - p1) / s1 - m     log(Z' R1' R2)     log(s2 / (s1 z))
    """

    first: Array
    second: Array
    relative: Array
    weights: Array


def linearise(nodes: Array, edges: Edges) -> tuple[Array, Array]:
    """Weighted residuals (n, 7) and their derivatives (n, 7, 2, 7) by the two nodes' steps."""
    work.count("pose_graph_edge", len(edges.first))
    scales, measured_scales = scale_of(nodes), scale_of(edges.relative)
    rotations = nodes[:, :3, :3] / scales[:, None, None]
    first_t, second = transposed(rotations[edges.first]), rotations[edges.second]
    first_from_world = first_t / scales[edges.first, None, None]
    baseline = nodes[edges.second, :3, 3] - nodes[edges.first, :3, 3]
    translation = rotate(first_from_world, baseline)
    measured = edges.relative[:, :3, :3] / measured_scales[:, None, None]
    angle = log_rotation(transposed(measured) @ first_t @ second)
    log_scale = np.log(scales[edges.second] / scales[edges.first] / measured_scales)
    residuals = np.column_stack([translation - edges.relative[:, :3, 3], angle, log_scale])
    by_rotation = inverse_right_jacobian(angle) @ transposed(second)
    jacobian = np.zeros((len(angle), 7, 2, 7))
    jacobian[:, :3, 0, :3], jacobian[:, :3, 1, :3] = -first_from_world, first_from_world
    jacobian[:, :3, 0, 3:6], jacobian[:, :3, 0, 6] = first_from_world @ skew(baseline), -translation
    jacobian[:, 3:6, 0, 3:6], jacobian[:, 3:6, 1, 3:6] = -by_rotation, by_rotation
    jacobian[:, 6, :, 6] = (-1, 1)
    weighted = edges.weights @ jacobian.reshape(-1, 7, 14)
    return rotate(edges.weights, residuals), weighted.reshape(jacobian.shape)


def step_nodes(nodes: Array, steps: Array) -> Array:
    """Retract the nodes by steps (n, 7)."""
    rotation = exp_rotation(steps[:, 3:6]) * np.exp(steps[:, 6])[:, None, None]
    return make_pose(rotation @ nodes[:, :3, :3], nodes[:, :3, 3] + steps[:, :3])


def optimise_pose_graph(
    nodes: Array, edges: Edges, dofs: tuple[int, ...] | Array, iterations: int = 20
) -> tuple[Array, float]:
    """The optimised `world_from_node` similarities and their cost.

    `dofs` lists the degrees of freedom of all nodes but the first, which is fixed; or it is a mask
    (nodes, 7) of each node's own.
    """
    if isinstance(dofs, tuple):
        dofs = np.outer(np.arange(len(nodes)) > 0, np.isin(SIMILARITY, dofs))
    used = np.flatnonzero(dofs.any(axis=0))
    residuals, jacobian = linearise(nodes, edges)
    cost, damping, size = 0.5 * float(np.square(residuals).sum()), _MIN_DAMPING, len(used)
    solve = None
    for _ in range(iterations):
        full = _sparse_jacobian(jacobian, edges, dofs, used)
        full_t = full.T
        gradient = full_t @ residuals.ravel()
        # The last factorisation is good enough to tell that another step would gain nothing.
        if solve and 0.5 * gradient @ solve(gradient) <= _TOLERANCE * cost:
            break
        hessian = (full_t @ full).tocsr().T  # symmetric, so this is its column form
        diagonal = hessian.diagonal()
        hessian.setdiag(np.where(diagonal > 0, diagonal * (1 + damping), 1.0))
        options = {"SymmetricMode": True}
        solve = splu(hessian, "MMD_AT_PLUS_A", 0.0, panel_size=size, options=options).solve
        steps = np.zeros((len(nodes), 7))
        steps[:, used] = solve(-gradient).reshape(-1, size)
        trial = step_nodes(nodes, steps)
        trial_terms = linearise(trial, edges)
        trial_cost = 0.5 * float(np.square(trial_terms[0]).sum())
        if trial_cost < cost:
            nodes, cost, (residuals, jacobian) = trial, trial_cost, trial_terms
            damping = max(damping / 100, _MIN_DAMPING)
        else:
            damping = max(damping * 100, 1e-8)
    return nodes, cost


def _sparse_jacobian(jacobian: Array, edges: Edges, free: Array, used: Array) -> sparse.bsr_array:
    """The whole Jacobian in the `used` degrees of freedom, with zero columns for fixed ones."""
    count, size = len(jacobian), len(used)
    ends = np.column_stack([edges.first, edges.second]).ravel()
    blocks = jacobian.transpose(0, 2, 1, 3).take(used, axis=3).reshape(-1, 7, size)
    blocks *= free[:, None, used][ends]
    rows = 2 * np.arange(count + 1)
    return sparse.bsr_array((blocks, ends, rows), shape=(7 * count, size * len(free)))
