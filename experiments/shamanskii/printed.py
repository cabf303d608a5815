"""Lampariello and Sciandrone, Journal of Optimization Theory and Applications 111(2), 2001."""

_COLUMNS = ("n_loss", "n_grad", "n_hessian", "loss")
_VARIANTS = ("period 1", "period 3", "adaptive 10")
_Run = tuple[int, int, int, float]

# Tables 1 and 2, by function and size.
_FUNCTIONS: dict[tuple[str, int | str], tuple[_Run, ...]] = {
    ("Rosenbrock", 100): ((170, 149, 148, 3.98), (533, 347, 116, 3.98), (2412, 871, 105, 1e-15)),
    ("Rosenbrock", 200): ((315, 285, 284, 3.98), (983, 662, 221, 3.98), (4735, 1681, 204, 1e-16)),
    ("Rosenbrock", 400): ((610, 561, 560, 3.98), (1829, 1274, 425, 3.98), (9978, 3361, 408, 3.98)),
    ("variably dimensioned", 100): ((37, 32, 31, 0.0), (61, 56, 19, 0.0), (117, 112, 12, 5e-23)),
    ("variably dimensioned", 200): ((53, 46, 45, 0.0), (81, 74, 25, 1e-19), (151, 144, 15, 1e-21)),
    ("variably dimensioned", 400): (
        (1042, 1032, 1031, 1e-27),
        (1080, 1070, 357, 0.0),
        (1182, 1172, 118, 0.0),
    ),
    ("Oren", 100): ((31, 26, 25, 6e-11), (50, 45, 15, 8e-11), (97, 92, 10, 3e-11)),
    ("Oren", 200): ((33, 28, 27, 4e-11), (54, 49, 16, 5e-11), (103, 98, 10, 6e-11)),
    ("Oren", 400): ((35, 30, 29, 2e-11), (58, 53, 18, 1e-11), (109, 104, 11, 3e-11)),
    ("trigonometric", 100): ((228, 30, 29, 4e-17), (420, 42, 14, 3e-12), (311, 48, 20, 2e-07)),
    ("trigonometric", 200): ((486, 55, 54, 1e-17), (366, 58, 19, 3e-07), (548, 67, 28, 8e-11)),
    ("trigonometric", 400): ((747, 73, 72, 2e-19), (258, 33, 11, 2e-07), (836, 95, 52, 2e-14)),
    ("penalty I", 100): ((44, 35, 34, 0.0009), (98, 71, 24, 0.0009), (338, 163, 17, 0.0009)),
    ("penalty I", 200): ((45, 36, 35, 0.002), (91, 73, 24, 0.002), (297, 164, 19, 0.002)),
    ("penalty I", 400): ((46, 38, 37, 0.004), (94, 74, 25, 0.004), (244, 157, 16, 0.004)),
}

# Tables 3 and 4, by network and start. Its 0.5478 is 0.5748 with two digits swapped.
_NETWORKS: dict[tuple[str, int | str], tuple[_Run, ...]] = {
    ("building", "a"): (
        (8065, 550, 549, 0.5748),
        (17326, 1043, 348, 0.5748),
        (9930, 705, 333, 0.5748),
    ),
    ("building", "b"): (
        (12577, 850, 849, 0.5748),
        (21472, 1293, 431, 0.5478),
        (18278, 1216, 585, 0.5478),
    ),
    ("building", "c"): (
        (10017, 675, 674, 0.5748),
        (22149, 1293, 431, 0.5478),
        (15174, 1032, 474, 0.5478),
    ),
    ("building", "d"): (
        (8886, 616, 615, 0.5748),
        (15485, 960, 320, 0.5748),
        (10941, 752, 330, 0.5478),
    ),
    ("building", "e"): (
        (11870, 838, 837, 0.5748),
        (32367, 2044, 681, 0.5479),
        (16669, 1125, 572, 0.5478),
    ),
    ("heart", "a"): ((3638, 265, 264, 5.6909), (7436, 494, 165, 5.6909), (4583, 373, 186, 5.6909)),
    ("heart", "b"): ((3559, 245, 244, 5.6617), (8418, 518, 173, 5.6617), (4230, 348, 157, 5.6909)),
    ("heart", "c"): ((5406, 382, 381, 5.6909), (9086, 604, 201, 5.6909), (4121, 341, 156, 5.6909)),
    ("heart", "d"): ((5012, 337, 336, 5.6617), (14593, 867, 289, 5.6617), (5055, 366, 204, 5.6617)),
    ("heart", "e"): ((5327, 375, 374, 5.6941), (13857, 882, 294, 5.6941), (7455, 554, 252, 5.6941)),
}

# Table 5. In the other six runs Armijo's rule gave the figures of "adaptive 10".
_ARMIJO: dict[tuple[str, int | str], _Run] = {
    ("building", "a"): (13354, 896, 521, 0.5748),
    ("building", "c"): (18304, 1206, 613, 0.5478),
    ("heart", "a"): (5308, 423, 230, 5.6909),
    ("heart", "b"): (4154, 308, 176, 5.6617),
}


def figures(problem: str, case: int | str, variant: str) -> dict[str, float] | None:
    """The printed run of a function and its size, or of a network and its start, if any."""
    key = (problem, case)
    runs = dict(zip(_VARIANTS, (_FUNCTIONS | _NETWORKS).get(key, ()), strict=False))
    if key in _NETWORKS:
        runs["adaptive 10, Armijo"] = _ARMIJO.get(key, runs["adaptive 10"])
    return dict(zip(_COLUMNS, runs[variant], strict=True)) if variant in runs else None


# Section 4: the share of the mean time that adaptive 10 saves against period 1, in percent.
_TIME_SAVED = {"building": 29.6, "heart": 38.2}


def saving(network: str) -> dict[str, float]:
    """Adaptive 10's mean counts and time, divided by those of period 1."""
    runs = [three for (name, _), three in _NETWORKS.items() if name == network]
    ratios = {
        f"{column} ratio": round(sum(r[2][i] for r in runs) / sum(r[0][i] for r in runs), 2)
        for i, column in enumerate(_COLUMNS)
        if column in ("n_grad", "n_hessian")
    }
    return {**ratios, "seconds ratio": round(1 - _TIME_SAVED[network] / 100, 2)}
