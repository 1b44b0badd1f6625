"""Many questions at once: fronts, profiles, outages, fleets and the escape search."""
