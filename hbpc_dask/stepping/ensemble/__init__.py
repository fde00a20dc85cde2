"""An ensemble of small systems in the compiled engine, with one member in each SIMD slot."""
