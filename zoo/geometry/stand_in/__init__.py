"""Stand-in prices: over a posterior each price is nearly a polynomial, which costs far less.

They are the one approximation in `geometry`. So the true pricer judges every fit that uses them.
"""

from zoo.geometry.stand_in._features import features_of
from zoo.geometry.stand_in._graph import with_stand_ins
from zoo.geometry.stand_in._polynomials import DEGREES, Priced, Regression, is_exact, table_of
