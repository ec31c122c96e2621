from tests.rig.console.browser import running


def test_the_panel_names_the_leader_and_what_the_rest_was_worth(page, tmp_path):
    arguments = "demo", "--preset", "find-site", "--model", "shared-drive", "--speed", "0"
    quick = "--set", "rest.duration_s=30", "--set", "estimator.compare=[]"
    with running(tmp_path, *arguments, *quick) as (_, url):
        page.open(url)
        page.await_text("#panel-search", r"site \d+ leads(?s:.*)The rest")
        assert not page.errors()
