"""One adapter for each numerical library, holding its quirks: scaling, clocks, signals, threads and output."""
