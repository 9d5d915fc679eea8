# Turns the report of the native benchmark into results like the guests'.
def ratio: . * 100 | round / 100;

(.requests[] | {
	work: "Native \(.load)", device: "engine, \(.threads) threads", unit: "millions a second",
	value: (.per_second / 1e6),
	note: ("\(.scaling | ratio) times one thread, with \(.busy_cores | ratio) cores busy"
		+ if .over_prototype then ", \(.over_prototype | ratio) times the one-lock prototype" else "" end
		+ if .bare_copy_scaling then "; a bare copy scales \(.bare_copy_scaling | ratio)" else "" end)
}),
(.background[] | {work: "Native cost of \(.event)", device: .policy, unit: "nanoseconds", value: .nanoseconds})
