"""Functions that other packages' formulas have and ours lack, each with what comes nearest."""

_GROUPS = {
    # Bambi and brms
    ("hsgp", "gp"): "For a Gaussian process, write s(x, bs='gp'), which also takes by=.",
    ("censored", "cens"): (
        "Write the count alone, and give Model(censored=) a column that is true where it means "
        "'this or more'. There is no left or interval censoring."
    ),
    ("truncated", "constrained"): (
        "For counts that cannot be zero, write the count alone, with family='truncated_nb' or "
        "'truncated_poisson'. There are no other bounds."
    ),
    ("weighted", "weights"): "Write the response alone, and give the weights as Model(weights=).",
    ("trials",): "Write prop(y, n) ~ ..., with family='binomial'.",
    ("counts", "mvbind"): (
        "A model has one response. For a multinomial one, see bn.expand_categorical(), and to fit "
        "each of several, bn.fit_many()."
    ),
    ("mo",): "For a monotone effect, write s(as.numeric(x), bs='mpi') or bs='mpd'.",
    ("Q",): "Put the column's name in `backticks`.",
    ("me", "mi"): "Add a model of the covariate to the graph from to_pymc().",
    # R
    ("lo", "pb", "pspline"): "Use a smooth such as s(x).",
    ("rcs",): "Use ns(x, df), a natural cubic spline.",
    ("Error",): "Write the strata as random effects, as in (1 | block/plot).",
    ("Surv",): (
        "There are no survival models. Count the events in intervals of time, with "
        "family='poisson' and offset(log(exposure))."
    ),
    ("strata",): "Give the strata as Model(eliminate=), or as (1 | g).",
    ("cluster",): "Add (1 | g), or ask the fit for a robust covariance.",
    ("is.na", "isnan"): (
        "Rows with a missing value are dropped before any term is computed. Fill the values in, "
        "and make the indicator a column of the data."
    ),
    ("reorder", "fct_reorder", "fct_relevel"): "Use relevel(g, 'b'), or factor(g, levels=c(...)).",
    ("paste", "paste0"): "Use interaction(a, b, sep=' ').",
    ("cut2", "cut_number", "ntile", "pd.qcut"): (
        "Use cut(x, quantile(x, 0:4/4), include.lowest=TRUE)."
    ),
    ("pd.cut", "findInterval"): "Use cut(x, breaks).",
    ("lag", "lead", "diff", "cumsum", "rank", "ave", "rev", "sort"): (
        "Its value in one row depends on the other rows, so compute it as a column of the data."
    ),
}
ALTERNATIVES = {name: advice for names, advice in _GROUPS.items() for name in names}
