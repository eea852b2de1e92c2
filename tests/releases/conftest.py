# The releases' programs are run by a test. Collecting their doctests would run them too.
collect_ignore_glob = ["*/programs/*"]
