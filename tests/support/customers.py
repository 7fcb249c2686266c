"""A small made-up table, with every kind of column."""

import numpy as np
import pandas as pd


def customers(rows=60, seed=0):
    rng = np.random.default_rng(seed)
    score = rng.normal(size=rows).round(2)
    return pd.DataFrame(
        {
            "age": rng.integers(20, 70, rows),
            "income": rng.normal(30_000, 5_000, rows).round(2),
            "score": score,
            "city": rng.choice(["Zürich", "São Paulo", "New York"], rows),
            "churn": np.where(score + rng.normal(size=rows) > 0, "yes", "no"),
        }
    )
