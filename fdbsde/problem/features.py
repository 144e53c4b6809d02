"""The features of a problem that a method must declare before it is given one.

Each is named by the words that a refusal and the manual's table use for it.
"""

GAUSSIAN_MODEL = "a black-scholes or brownian model"
GENERAL_MODEL = "a heston or sde model"
TIMED_MODEL = "a model that changes in time"
BERMUDAN_EXERCISE = "early exercise at dates"
AMERICAN_EXERCISE = "early exercise at any time"
PAYMENTS = "payments at dates"
STATE_EVENTS = "events that move the state"
DATED_CANCELLATION = "cancellation at dates"
AMERICAN_CANCELLATION = "cancellation at any time"
DATED_KNOCK_OUT = "a knock-out at dates"
CONTINUOUS_KNOCK_OUT = "a knock-out at any time"
KNOCK_IN = "a knock-in"
DATED_CONDITION = "any other condition at dates"
CONTROLLED_NOISE = "a controlled volatility"
PRICE_JUMPS = "jumps"
EXOGENOUS_MARGIN = 'margin with reference = "exogenous"'
CVAR_MARGIN = 'margin with reference = "cvar"'
MODES = "modes"
MODES_IN_MODEL = "modes that change the model"
DATED_CHOICES = "choices at dates"
AMERICAN_CHOICES = "choices at any time"
FURTHER_EQUATIONS = "further equations"

FEATURES = (
    GAUSSIAN_MODEL,
    GENERAL_MODEL,
    TIMED_MODEL,
    BERMUDAN_EXERCISE,
    AMERICAN_EXERCISE,
    PAYMENTS,
    STATE_EVENTS,
    DATED_CANCELLATION,
    AMERICAN_CANCELLATION,
    DATED_KNOCK_OUT,
    CONTINUOUS_KNOCK_OUT,
    KNOCK_IN,
    DATED_CONDITION,
    CONTROLLED_NOISE,
    PRICE_JUMPS,
    EXOGENOUS_MARGIN,
    CVAR_MARGIN,
    MODES,
    MODES_IN_MODEL,
    DATED_CHOICES,
    AMERICAN_CHOICES,
    FURTHER_EQUATIONS,
)
# The conditions that only replace u by a formula of itself on some dates.
POINTWISE = (PAYMENTS, DATED_CANCELLATION, DATED_KNOCK_OUT, DATED_CONDITION)
