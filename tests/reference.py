"""The methods in plain NumPy, on whole vectors, as their papers write them."""

import numpy as np
from numpy.linalg import norm


def mls(g, p, d, t=2.55):
    y = g - p
    return -g + (-(g @ y) / (p @ d) - t * (y @ y) * (g @ d) / (p @ d) ** 2) * d


def cmls(g, p, d):
    return -g if abs(p @ d) < 1e-15 * norm(d) else mls(g, p, d)


def shs(g, p, d):
    beta = g @ (g - p) / (d @ (g - p)) if g @ d > 0 else 0
    return -(1 - abs(g @ d) / (p @ d)) * g + beta * d


def shs_cd(g, p, d):
    beta = g @ (g - p) / (d @ (g - p)) if g @ d > 0 else -(g @ g) / (p @ d)
    return -(1 - (g @ d) / (p @ d)) * g + beta * d


def scd(g, p, d):
    return -(1 - (g @ d) / (p @ d)) * g - (g @ g) / (p @ d) * d


def mdy(g, p, d, rho=0.5):
    y = g - p
    return -(1 + (1 - rho) * (g @ d) / (d @ y)) * g + (g @ g) / (d @ y) * d


def ali(g, p, d):
    y = g - p
    beta = (g @ g - (g @ d) ** 2 / (d @ d)) / max(p @ p, d @ y)
    theta = beta * (d @ y) / (g @ y)
    return -(theta if 0 < theta < 1 else 1) * g + beta * d


PAPERS = {
    "mls": mls,
    "cmls": cmls,
    "shs": shs,
    "shs-cd": shs_cd,
    "scd": scd,
    "mdy": mdy,
    "ali": ali,
}


def direction(name, g, p, d, step, old_theta):
    """The next direction of any rule, before restarts, and the spectral θ."""
    y, s = g - p, step * d
    hs, prp, fr = (g @ y) / (d @ y), (g @ y) / (p @ p), (g @ g) / (p @ p)
    theta = (s @ s) / (s @ y)
    if name in PAPERS:
        return PAPERS[name](g, p, d), theta
    hz = hs - 2 * (y @ y) * (g @ d) / (d @ y) ** 2
    return {
        "hs": -g + hs * d,
        "prp": -g + prp * d,
        "ls": -g - (g @ y) / (p @ d) * d,
        "dy": -g + (g @ g) / (d @ y) * d,
        "fr": -g + fr * d,
        "cd": -g - (g @ g) / (p @ d) * d,
        "prp+": -g + max(prp, 0) * d,
        "hz": -g + max(hz, -1 / (norm(d) * min(0.01, norm(p)))) * d,
        "dl": -g + (g @ y - 0.1 * (g @ s)) / (d @ y) * d,
        "tths": -g + hs * d - (g @ d) / (d @ y) * y,
        "mfr": -(d @ y) / (p @ p) * g + fr * d,
        "sprp": -((d @ y) / (p @ p) - (g @ d) * (g @ p) / ((g @ g) * (p @ p))) * g + prp * d,
        "scg": -theta * g + (theta * y - s) @ g / (d @ y) * d,
        "scg-prp": -theta * g + theta / old_theta * prp * d,
        "scg-fr": -theta * g + theta / old_theta * fr * d,
        "bb": -theta * g,
    }[name], theta


def solve(name, gradient, x, search, count):
    """The first iterates. `search(k, x, g, d)` gives the step."""
    g = gradient(x)
    d, theta, since_restart, path = -g, 1, 0, []
    for k in range(count):
        step = search(k, x, g, d)
        x, p = x + step * d, g
        g = gradient(x)
        path.append(x)
        d, theta = direction(name, g, p, d, step, theta)
        since_restart += 1
        powell = name in ("mdy", "ali") and abs(g @ p) >= 0.2 * (g @ g)
        if powell or (name == "mdy" and since_restart >= x.size) or not g @ d < 0:
            d, theta, since_restart = -g, 1, 0
    return np.array(path)


def two_loops(g, pairs):
    """Nocedal's recursion for `−H g`, from (s, y) pairs with the oldest first."""
    weights = []
    for s, y in reversed(pairs):
        weights.append((s @ g) / (s @ y))
        g = g - weights[-1] * y
    if pairs:
        s, y = pairs[-1]
        g = (s @ y) / (y @ y) * g
    for (s, y), weight in zip(pairs, reversed(weights), strict=True):
        g = g + (weight - (y @ g) / (s @ y)) * s
    return -g


def units(pairs):
    """The fourth root of `Σs²/Σy²`. Each pair is weighed in the units before it."""
    a = b = 0
    unit = np.ones_like(pairs[0][0])
    for k, (s, y) in enumerate(pairs, 1):
        size = norm(s / unit) * norm(y * unit)
        a, b = k / (k + 6) * a + s**2 / size, k / (k + 6) * b + y**2 / size
        unit = (a / b) ** 0.25
    return unit


def self_scaled(name, matrix, s, y):
    """The next inverse Hessian of `ssbfgs` or `ssbroyden`."""
    hy = matrix @ y
    b, h = s @ np.linalg.solve(matrix, s) / (s @ y), y @ hy / (s @ y)
    a, theta, tau = b * h - 1, 0, min(1, 1 / b)
    if name == "ssbroyden":
        rho = min(1, h * (1 - np.sqrt(a / (1 + a))))
        theta = max((rho - 1) / a, min(1 / rho, (1 - b) / b))
        sigma = 1 + a * theta
        q = abs(sigma) ** (1 / (1 - s.size))
        tau = min(tau * q, sigma) if theta <= 0 else tau * min(q, 1 / theta)
    v = s / (s @ y) - hy / (y @ hy)
    phi = (1 - theta) / (1 + a * theta)
    kept = matrix - np.outer(hy, hy) / (y @ hy) + phi * (y @ hy) * np.outer(v, v)
    return kept / tau + np.outer(s, s) / (s @ y)
