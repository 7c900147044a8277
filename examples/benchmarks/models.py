"""Twenty models, each written for one curve as SciPy's users write them."""

import warnings

import numpy as np
import scipy.optimize
from scipy import special

GRID = tuple(np.meshgrid(np.arange(11.0), np.arange(11.0)))
PIXELS = np.vstack([axis.ravel() for axis in GRID])
MINUTES = np.linspace(0, 5, 60)
PLASMA = 30 * MINUTES * np.exp(-4 * MINUTES) + 1 - np.exp(-3 * MINUTES)
CHANNELS = np.linspace(0, 10, 80)
TEMPLATE = np.exp(-((CHANNELS - 4) ** 2)) + 0.5 * np.exp(-((CHANNELS - 6.5) ** 2) / 0.8)


def cooling(t, start, room, tau):
    return room + (start - room) * np.exp(-t / tau)


def bell(x, height, centre, fwhm, floor):
    return floor + height * np.exp(-4 * np.log(2) * ((x - centre) / fwhm) ** 2)


def ringdown(t, amplitude, tau, frequency, phase):
    return amplitude * np.exp(-t / tau) * np.cos(2 * np.pi * frequency * t + phase)


def allometry(mass, scale, exponent):
    return scale * mass**exponent


def hysteresis(field, saturation, coercivity, softness):
    return saturation * np.tanh((field - coercivity) / softness)


def inhibition(dose, top, bottom, log_ic50, hill):
    dose = np.asarray(dose, dtype=float)
    with np.errstate(over="ignore"):
        return bottom + (top - bottom) / (1 + 10 ** (hill * (np.log10(dose) - log_ic50)))


def knife_edge(x, power, edge, waist, dark):
    return dark + power / 2 * special.erfc(np.sqrt(2) * (x - edge) / waist)


def voigt_line(x, area, centre, doppler, pressure):
    width = doppler * np.sqrt(2)
    return area / (width * np.sqrt(np.pi)) * special.wofz((x - centre + 1j * pressure) / width).real


def plateau(t, level, onset, rate):
    return np.where(t < onset, level, level * np.exp(-rate * (t - onset)))


def delayed_rise(t, base, step, delay, tau):
    return base + (t > delay) * step * (1 - np.exp(-(t - delay) / tau))


def tilted_spot(xy, height, x0, y0, long, short, angle):
    x, y = xy
    u = (x - x0) * np.cos(angle) + (y - y0) * np.sin(angle)
    v = (y - y0) * np.cos(angle) - (x - x0) * np.sin(angle)
    return height * np.exp(-0.5 * ((u / long) ** 2 + (v / short) ** 2))


def round_spot(mesh, height, x0, y0, sigma, background):
    x, y = mesh
    image = background + height * np.exp(-((x - x0) ** 2 + (y - y0) ** 2) / (2 * sigma**2))
    return image.ravel()


def guarded_peak(x, area, centre, sigma):
    sigma = max(sigma, 1e-12)
    return area / (sigma * np.sqrt(2 * np.pi)) * np.exp(-0.5 * ((x - centre) / sigma) ** 2)


def growth(t, capacity, midpoint, duration):
    return capacity * special.expit((t - midpoint) / max(1e-9, abs(duration)))


def oral_dose(t, scale, absorption, elimination):
    if abs(absorption - elimination) < 1e-9:
        return scale * absorption * t * np.exp(-absorption * t)
    ratio = absorption / (absorption - elimination)
    return scale * ratio * (np.exp(-elimination * t) - np.exp(-absorption * t))


def bleach(t, before, after, moment, tau):
    y = np.full_like(t, before)
    late = t >= moment
    y[late] = after + (before - after) * np.exp(-(t[late] - moment) / tau)
    return y


def many_peaks(x, *params):
    y = np.zeros_like(x)
    for i in range(0, len(params), 3):
        height, centre, width = params[i : i + 3]
        y += height * np.exp(-(((x - centre) / width) ** 2))
    return y


def leakage(t, ktrans, ve, vp):
    kernel = np.exp(-ktrans / ve * t)
    return vp * PLASMA + ktrans * np.convolve(PLASMA, kernel)[: len(t)] * (t[1] - t[0])


def histogram(x, total, mean, sigma):
    weights = np.exp(-0.5 * ((x - mean) / sigma) ** 2)
    weights /= weights.sum()
    return total * weights


def shifted_template(x, scale, shift, offset):
    return offset + scale * np.interp(x - shift, CHANNELS, TEMPLATE)


def _span(low, high, points=50):
    return np.linspace(low, high, points)


MODELS = [  # (model, t, true parameters, p0)
    (cooling, _span(0, 60, 30), (90, 21, 14), (70, 30, 10)),
    (bell, _span(0, 10), (5, 4.6, 2, 1), (4, 5, 3, 0.5)),
    (ringdown, _span(0, 5, 80), (2, 2.5, 1.2, 0.6), (1.5, 2, 1.15, 0.3)),
    (allometry, _span(1, 100, 25), (3.4, 0.75), (2, 1)),
    (hysteresis, _span(-5, 5, 40), (3, 0.8, 1.3), (2, 0.2, 1)),
    (inhibition, np.geomspace(1e-9, 1e-4, 16), (100, 15, -6.6, 1.2), (90, 5, -6, 1)),
    (knife_edge, _span(0, 4, 40), (8, 2.1, 0.7, 1), (6, 1.8, 1, 0.5)),
    (voigt_line, _span(-6, 6, 80), (4, 0.4, 0.8, 0.5), (3, 0.1, 1, 0.3)),
    (plateau, _span(0, 10), (4, 3.15, 0.6), (3.5, 2.5, 0.4)),
    (delayed_rise, _span(0, 10), (1, 3, 2.35, 1.5), (0.8, 2.5, 2, 2)),
    (tilted_spot, PIXELS, (9, 5.3, 4.6, 2.4, 1.2, 0.5), (7, 5, 5, 2, 1.5, 0.3)),
    (round_spot, GRID, (80, 5.2, 4.7, 1.4, 10), (60, 5, 5, 1.8, 5)),
    (guarded_peak, _span(0, 10), (6, 5.4, 0.9), (4, 5, 1.3)),
    (growth, _span(0, 24, 30), (1.8, 11, 2.2), (1.4, 9, 3)),
    (oral_dose, _span(0.25, 24, 30), (12, 1.3, 0.17), (9, 1, 0.25)),
    (bleach, _span(0, 10), (5, 2, 2.95, 1.4), (4.5, 1.5, 2.5, 2)),
    (many_peaks, _span(0, 10, 80), (3, 3, 0.8, 2, 6.5, 1.2), (2.5, 3.3, 1, 1.5, 6.2, 1)),
    (leakage, MINUTES, (0.35, 0.4, 0.1), (0.2, 0.3, 0.05)),
    (histogram, _span(0, 10, 40), (1000, 5.3, 1.2), (800, 5, 1.6)),
    (shifted_template, CHANNELS, (3, 0.45, 0.6), (2, 0.2, 0.3)),
]


def noisy_curves(model, t, truth, count, seed=0):
    rng = np.random.default_rng(seed)
    clean = np.array([model(t, *p) for p in truth * rng.uniform(0.97, 1.03, (count, len(truth)))])
    return clean + rng.normal(0, 0.01 * abs(clean).max(), clean.shape)


def share_right(model, t, y, p0, fit):
    """The share of the fits that succeed with a cost as low as SciPy's."""

    def cost(p, curve):
        return np.sum((model(t, *p) - curve) ** 2)

    with warnings.catch_warnings(action="ignore"):
        theirs = [cost(scipy.optimize.curve_fit(model, t, curve, p0)[0], curve) for curve in y]
        return np.mean(fit.success & (np.array([*map(cost, fit.x, y)]) <= 1.001 * np.array(theirs)))
