# shellcheck shell=bash
# Tries the command lines of rcachectl and the targets of make, on the host. None of them is carried out.

# The program may have been built in the Debian root, against a newer C library.
ctl=("$RCACHE_CTL")
host_has_cargo || ctl=(in_root "$RCACHE_CTL")

# try_words WORD...: prints the words, and what rcachectl makes of them. With
# --help at its end, a command line is parsed and no more.
try_words() {
	local said
	if said=$("${ctl[@]}" "$@" --help 2>&1); then
		echo "$*: accepted"
	elif [[ $said == *'a value is required'* ]]; then
		echo "$*: takes a value"
	else
		echo "$*: refused"
	fi
}

# try_target TARGET: prints it if it has a recipe, and the recipe's program exists.
try_target() {
	local recipe
	recipe=$(env -u MAKEFLAGS -u MAKELEVEL make -C "$TOP" --silent --dry-run "$1") || return 0
	[[ $recipe =~ ^([A-Z_]+=[^ ]* )*([^ ]+) ]] || return 0
	if (cd "$TOP" && command -v "${BASH_REMATCH[2]}" >/dev/null); then echo "$1"; fi
}
