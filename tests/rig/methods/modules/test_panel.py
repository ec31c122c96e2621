from tests.rig.console.browser import running


def test_the_panel_shows_the_modules_and_the_tested_sites(page, tmp_path):
    changes = ["rest.duration_s=60", "trials.per_site=5", "trials.spread_over_modules=true"]
    changes += ["estimator.name=correlation", "estimator.compare=[]"]
    arguments = [word for change in changes for word in ("--set", change)]
    with running(tmp_path, "demo", *arguments, "--speed", "30") as (_, url):
        page.open(url)
        page.await_text("#panel-modules", r"(?s)\d+ at rest.* survive stimulation.*effect within")
        assert not page.errors()
