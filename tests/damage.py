"""Random damage to the bytes of a file."""

PIECES = [
    b"",
    b" ",
    b"\n",
    b"0",
    b"-1",
    b"1e308",
    b"NA",
    b'"',
    b",",
    b"\t",
    b":",
    b"[",
    b"{",
    b"\xff",
    b"\0",
    b"A1",
    b"#",
    b"null",
    b"9" * 30,
]


def mutated(content, rng):
    content = bytearray(content)
    for _ in range(rng.integers(1, 4)):
        start = rng.integers(len(content) + 1)
        piece = (
            PIECES[rng.integers(len(PIECES))] if rng.random() < 0.8 else content[rng.integers(len(content) + 1) :][:30]
        )
        content[start : start + rng.choice([0, 1, 1, 3, 20, 10**6], p=[0.2, 0.25, 0.25, 0.15, 0.1, 0.05])] = piece
    return bytes(content)
