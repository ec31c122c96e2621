from tests.rig.console.browser import running


def test_the_panel_says_when_the_hub_has_moved(page, tmp_path):
    arguments = "demo", "--preset", "changing-hub", "--set", "monitor.on_change=warn"
    with running(tmp_path, *arguments, "--speed", "15") as (_, url):
        page.open(url)
        page.await_text("#panel-agc", "CHANGED since rest: links from [15]")
        assert not page.errors()
