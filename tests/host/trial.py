"""Takes a host through the states of adding and removing mailtoll, and sends every case in each."""

from dataclasses import dataclass, field


@dataclass
class Record:
    """What was seen in one state, by the name of the case."""

    fates: dict
    links: dict = field(default_factory=dict)
    held_senders: set = field(default_factory=set)
    findings: list = field(default_factory=list)
    settings: list = field(default_factory=list)


class Trial:
    def __init__(self, scene, host, cases, database_url):
        self.scene, self._host, self._cases = scene, host, cases
        self._records, self._states = {}, self._walk(database_url)

    def __getitem__(self, state):
        """Walks only as far as it must, so that each test can be run alone."""
        while state not in self._records:
            reached = next(self._states, None)
            assert reached, f"the host broke after the state {list(self._records)[-1:]}"
            self._records.update([reached])
        return self._records[state]

    def _walk(self, database_url):
        scene, mailtoll = self.scene, self.scene.mailtoll
        yield "before", Record(self._send("stranger"), settings=scene.postfix.settings())

        mailtoll.install(self._host, database_url)
        self._fill_lists()
        mailtoll.wire("--apply")
        mailtoll.start()
        yield "observing", Record(self._send("stranger"), findings=mailtoll.findings())
        mailtoll.stop()
        yield "observing, stopped", Record(self._send("stranger"))

        mailtoll.configure(gate={"observe": False})
        mailtoll.wire("--apply")
        mailtoll.start()
        wiring = {"findings": mailtoll.findings(), "settings": scene.postfix.settings()}
        yield "friend", Record(self._send("friend"), **wiring)
        yield from self._stranger_pays()
        mailtoll.stop()
        yield "on, stopped", Record(self._send("friend"))

        mailtoll.wire("--undo")
        yield "undone", Record(self._send("stranger"), settings=scene.postfix.settings())

    def _send(self, role):
        return self.scene.fates(self.scene.send(self._cases, role))

    def _fill_lists(self):
        """A case's friend is only on the lists that should decide, its stranger on all others."""
        cases = [it for it in self._cases if it.lists or it.known_to]
        for owner in sorted({it for case in cases for it in case.lists.split()}):
            friends = [it.author("friend") for it in cases if owner in f"{it.lists} {it.known_to}"]
            strangers = [
                it.author("stranger")
                for it in cases
                if owner in it.known_to or (it.lists and owner not in it.lists)
            ]
            self.scene.mailtoll.run("whitelist", "add", owner, *friends, *strangers)

    def _stranger_pays(self):
        scene = self.scene
        messages = scene.send(self._cases, "stranger")
        scene.retry(messages)
        fates = scene.fates(messages)
        links = {it.case.name: scene.links(it) for it in messages}
        yield "stranger", Record(fates, links, scene.mailtoll.held_senders())

        for_sale = [it for it in messages if it.case.is_for_sale]
        self._pay(for_sale)
        yield "paid", Record(scene.fates(messages))
        # He may be asked once for each list that does not have him.
        for lists in range(max(len(it.case.lists.split()) for it in for_sale), 0, -1):
            scene.retry(for_sale, also_refused=True)
            scene.settle()
            if lists > 1:
                self._pay([it for it in for_sale if len(it.case.lists.split()) > 1])
        links = {it.case.name: scene.links(it) for it in messages}
        yield "retried", Record(scene.fates(messages), links)

    def _pay(self, messages):
        for message in messages:
            for link in sorted(self.scene.links(message)):
                self.scene.pay(link)
