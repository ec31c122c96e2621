"""The search for the site with the largest effect."""
