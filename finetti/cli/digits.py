from finetti.report.digits import *  # noqa: F403
