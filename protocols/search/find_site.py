"""`find-site`, by the method that its settings name. The work is in `protocols.search`."""

from protocols.base import Steps
from protocols.search.finder import MAX_FAILURES, MAX_REJECTIONS
from protocols.search.first_method import FirstMethod
from protocols.search.protocol import SearchAndConfirm
from protocols.search.settings import FindSiteSettings, SearchSettings

__all__ = ["MAX_FAILURES", "MAX_REJECTIONS", "FindSite", "FindSiteSettings", "SearchSettings"]


class FindSite(SearchAndConfirm):
    def run(self) -> Steps[None]:
        if self.settings.search.method == 1:
            return FirstMethod(self.settings, self.preparation).run()
        return super().run()
