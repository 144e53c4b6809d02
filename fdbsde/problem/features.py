"""The features of a problem that a method must declare before it is given one.

Each is named by the words that a refusal and the manual's table use for it.
"""

GAUSSIAN_MODEL = "a black-scholes or brownian model"
GENERAL_MODEL = "a heston or sde model"
TIMED_MODEL = "a model that changes in time"
BERMUDAN_EXERCISE = "early exercise at dates"
AMERICAN_EXERCISE = "early exercise at any time"
DATED_CONDITION = "any other condition at dates"
EXOGENOUS_MARGIN = 'margin with reference = "exogenous"'
CVAR_MARGIN = 'margin with reference = "cvar"'

FEATURES = (
    GAUSSIAN_MODEL,
    GENERAL_MODEL,
    TIMED_MODEL,
    BERMUDAN_EXERCISE,
    AMERICAN_EXERCISE,
    DATED_CONDITION,
    EXOGENOUS_MARGIN,
    CVAR_MARGIN,
)
