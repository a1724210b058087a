"""The listed chain's implied vols, beside a plain `jd.price` of the same chain.

    python bench/implied.py [--backend numpy] [--only smile]

The error is the largest between the given prices and those at the vols that were found.
"""

import numpy as np
from chain import CHAIN, DAYS, MARKET, STRIKES
from measuring import host, parser, seconds, show, start

import jdgpu as jd

_MONEYNESS, _YEARS = np.log(STRIKES / 100), DAYS[:, None] / 365
_KIND_GAP = np.array([0.0, 0.002])[:, None, None]
VOLS = {"flat": 0.25, "smile": 0.25 - 0.15 * _MONEYNESS / _YEARS**0.25 + 0.3 * _MONEYNESS**2 + _KIND_GAP}


def row(name, backend):
    def price(vol):
        return jd.price(CHAIN, jd.Model(vol=vol), MARKET, backend=backend)

    prices, found = price(VOLS[name]), []

    def invert():
        found.append(jd.implied_vol(prices, CHAIN, MARKET))
        return found[-1]

    pricing, inverting = seconds(lambda: price(VOLS[name])), seconds(invert)
    vols = host(found[-1])
    error = np.abs(host(price(np.where(vols > 0, vols, VOLS[name]))) - host(prices)).max()
    figures = f"{pricing:.2f}", f"{inverting:.2f}", f"{inverting / pricing:.1f}", f"{error:.0e}"
    return [name, *figures, str(np.sum(vols == 0))]


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--only", choices=list(VOLS))
    args = arguments.parse_args()
    start(args.backend, quiet=False)
    header = ["Vols", "Price, s", "Invert, s", "Ratio", "Error", "With no time value"]
    show(header, [row(name, args.backend) for name in ([args.only] if args.only else VOLS)])


if __name__ == "__main__":
    main()
