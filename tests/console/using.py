"""What a person does on the console's pages."""


def button(page, name):
    return page.get_by_role("button", name=name, exact=True)


def editor(page):
    return page.get_by_label("Query or update")


def run(page, text):
    editor(page).fill(text)
    editor(page).press("Control+Enter")


def cells(page):
    return page.locator("td:visible")


def choose(page, menu, item):
    button(page, menu).click()
    page.locator(".menu-list").get_by_role("button", name=item).click()


def set_secret(page, secret):
    page.get_by_label("Secret").fill(secret)
    button(page, "Save").click()


def send_file(page, name, data):
    page.locator("input[type=file]").set_input_files({"name": name, "mimeType": "", "buffer": data})
    return page.locator(".job", has_text=name)
