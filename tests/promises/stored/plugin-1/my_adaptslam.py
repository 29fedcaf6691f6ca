from slam_core.selection import Selector


class Strongest(Selector):
    """Takes the candidates that share most with the keyframes already kept."""

    def choose(self, graph, kept, candidates, budget):
        def shared(candidate):
            return sum(graph.weight(candidate, keyframe) for keyframe in kept)

        return sorted(candidates, key=shared, reverse=True)[:budget]


class Cautious:
    """Assumes 2 Mbit/s, and a tenth of that while an acknowledgement is overdue."""

    def observe(self, deliveries):
        pass

    def estimate_bps(self, now_s, window_s, stalled_s):
        return 2e5 if stalled_s > 0 else 2e6
