from finetti.report.views import *  # noqa: F403
