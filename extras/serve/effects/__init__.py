"""What holidays, covariates and the time of year do to the readings, as a factor on each one.

The factors are taken out of the past, a model forecasts what is left, and they are put back.

known        --covariates and --holidays (days_off) on the steps; beside opens their tables
fit          the factors, from the three kinds of effect below; usual has what a step should read
closures     flags and days under which next to nothing is counted
covariates   a ridge regression, which keeps the columns that help on days that it has not seen
days         the means of groups of days, each shrunk by its uncertainty
"""
