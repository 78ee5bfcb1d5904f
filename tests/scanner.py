"""A made-up drift scanner whose PSF looks different after any flip or swap of its axes."""

import numpy as np

NAME = "<script>document.title='x'</script> $\\frac$ Ångström 望遠鏡 100%20 & " + "long " * 12 + "name"
SIZE = (19, 15)


def lopsided(time, mu, source_al=0.0, source_ac=0.0):
    """It widens AC with `mu`, and AL with time."""
    al = np.arange(SIZE[0])[:, None] - SIZE[0] // 2 - source_al
    ac = np.arange(SIZE[1]) - SIZE[1] // 2 - source_ac
    wide_al, wide_ac = 1.5 + 0.00015 * time, 1.2 + 0.0001 * mu
    core, bump = (
        np.exp(-0.5 * (((al - up) / wide_al) ** 2 + ((ac - right) / wide_ac) ** 2))
        for up, right in ((0, 0), (1.8, 0.9))
    )
    return (0.8 * core + 0.2 * bump) / (2 * np.pi * wide_al * wide_ac)
