# shellcheck shell=bash
# Goes through the examples on a page of the manual, in a guest or on the host.

# open_page NAME [LINES]: LINES is a range for sed, if two tests share the page.
open_page() {
	page=$(sed -n "${2:-}p" "${TOP:-/opt/rcache/bin}/Documentation/$1.md")
	examples=0
}

# block LANGUAGE N: prints the page's Nth block in that language.
block() {
	awk -v fence='```'"$1" -v wanted="$2" '/^```/ {inside = $0 == fence && ++seen == wanted; next} inside' <<<"$page" | grep .
}

# Sets $example to the page's next commands.
read_example() {
	examples=$((examples + 1))
	example=$(block sh $examples)
}

run_example() {
	read_example
	echo "$example"
	eval "$example"
}

# Fails if the page has an example that was left out.
close_page() { assert "$(grep -c '^```sh' <<<"$page")" = "$examples"; }
