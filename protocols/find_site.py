"""Where the first release kept the site search, for the programs that import it from here."""

from protocols.search.find_site import FindSite
from protocols.search.finder import MAX_FAILURES, MAX_REJECTIONS
from protocols.search.settings import FindSiteSettings, SearchSettings

__all__ = ["MAX_FAILURES", "MAX_REJECTIONS", "FindSite", "FindSiteSettings", "SearchSettings"]
