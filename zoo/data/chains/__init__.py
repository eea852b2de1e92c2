"""From parsed quotes to ones that a model can price. A chain is those of one date and expiry."""

from zoo.data.chains._usable import usable_quotes
