"""Former classes, kept so that models stored in earlier formats still give the same intervals."""
