"""What predictions are compared with."""


def files(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def by_hand(model, frame):
    """The linear predictor, from the named coefficients. A level with none is the baseline."""
    total = frame.iloc[:, 0].isna() * 0.0 + model.intercept
    for name, value in model.coef.items():
        column, _, level = name.partition("=")
        own = frame[column]
        total += value * (
            (own.astype(str) == level).astype(float).mask(own.isna()) if level else own
        )
    return total.to_numpy(float)
