"""Models, markets and contracts that several test files share."""

import numpy as np

import jdgpu as jd

NIG = jd.NIG(15, -5, 0.5)
LAWS = {
    "nig": NIG,
    "gh": jd.GH(1.2, 14, -3, 0.4),
    "meixner": jd.Meixner(0.3, -1.0, 1.2),
    "merton": jd.Merton(0.8, -0.1, 0.15),
    "kou": jd.Kou(2, 0.3, 25, 10),
    "vg": jd.VG(0.18, -0.15, 0.2),
    "cgmy": jd.CGMY(0.3, 6, 12, 0.9),
}
MARKET = jd.Market(100, 0.05, 0.02)
CONTRACTS = {
    "european": jd.European("put", 103, 0.75),
    "digital": jd.Digital("call", 103, 0.75, cash=5),
    "bermudan": jd.Bermudan("put", 103, 0.75, dates=6),
    "american": jd.American("put", 103, 0.75),
    "dated": jd.Barrier("call", 103, 0.75, lower=88, dates=6, rebate=1),
    "continuous": jd.Barrier("put", 103, 0.75, lower=80, upper=125, rebate=1),
    "knock-in": jd.Barrier("call", 103, 0.75, upper=115, knock="in", dates=[0.2, 0.5, 0.75], rebate=1),
}
PATHS = {
    "asian": jd.Asian("call", 103, 0.75, dates=4),
    "continuous asian": jd.Asian("put", None, 0.75),
    "geometric asian": jd.Asian("put", 103, 0.75, dates=4, average="geometric"),
    "lookback": jd.Lookback("put", None, 0.75, dates=4),
    "continuous lookback": jd.Lookback("call", 103, 0.75),
    "touch": jd.OneTouch(0.75, lower=85, cash=10),
    "forward start": jd.ForwardStart("call", 1.05, 0.25, 0.75),
    "autocallable": jd.Autocallable(100, 0.75, 3, 105, 0.02, 85, 70, memory=True, notional=100),
}
PIECES = jd.Model(
    jd.Piecewise([0.3, 1], [jd.NIG(15, -5, delta) + LAWS["kou"] for delta in (0.3, 0.5)]),
    jd.Piecewise([0.4, 1], [0.1, 0.15]),
)
HESTON = jd.Heston(0.04, 2.0, 0.05, 0.4, -0.6)


def skew(spot, t):
    return 0.1 + 0.25 / (1 + (spot / 100) ** 4) / (1 + t)


def allowed(option, spot=100.0, tol=1e-6):
    return 10 * tol * np.asarray(option.cash) if isinstance(option, jd.Digital) else tol * np.asarray(spot)
