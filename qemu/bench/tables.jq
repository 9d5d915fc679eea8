# Redraws the tables of a page from $results. The selection before each table has these keys:
#
#   bench     The names of benchmarks, with | between them.
#   work      A pattern that the work must match. What it captures as "label" is shown in its place.
#   device    The same for the device.
#   rows      "work" or "device". The other makes the columns.
#   corner    The heading of the first column.
#   units     Whether each work is shown with its unit.
#   notes     Whether each figure is followed by its note, up to the first semicolon.
#   relative  A device. The others are shown as multiples of it.
#
# A benchmark that has never been run has no table.

def distinct: reduce .[] as $item ([]; if index([$item]) then . else . + [$item] end);

def grouped: tostring | if length > 3 then (.[:-3] | grouped) + "," + .[-3:] else . end;

def decimals($places):
	(. * pow(10; $places) | round | tostring) | ("0" * ($places + 1 - length) // "") + . | .[:-$places] + "." + .[-$places:];

def shown:
	if . >= 100 or . == floor then round | grouped
	elif . >= 10 then decimals(1)
	elif . >= 1 then decimals(2)
	else decimals(3) end;

def pick($key; $pattern): select(.[$key] | test($pattern // "")) | .[$key] |= (first(capture($pattern // "")).label // .);

def table:
	. as $how | (if .rows == "work" then "device" else "work" end) as $across
	| [($how.bench | split("|")[]) as $bench | $results[0][] | select(.bench == $bench)] | select(. != [])
	| [.[] | pick("work"; $how.work) | pick("device"; $how.device)
		| if $how.units then .work += ", \(.unit)" else . end] as $all
	| def cell:
		if $how.relative and .device != $how.relative
		then . as $own | .value / first($all[] | select(.work == $own.work and .device == $how.relative)).value | decimals(2)
		else (.value | shown) + (if $how.notes and (.note // "") != "" then " (\(.note | split(";")[0]))" else "" end) end;
	if $all == [] then error("no results for \($how)") else . end
	| ($all | map(.[$across]) | distinct) as $columns
	| "| \([$how.corner // ""] + $columns | join(" | ")) |", "|---\("|--:" * ($columns | length))|",
		($all | map(.[$how.rows]) | distinct | .[] as $row
		| [$row] + ($columns | map(. as $column | first($all[] | select(.[$how.rows] == $row and .[$across] == $column) | cell) // ""))
		| "| \(join(" | ")) |");

foreach (rtrimstr("\n") | split("\n")[]) as $line ({};
	($line | capture("^<!-- results (?<how>.*) -->$") // null) as $marker
	| if $marker then {in_table: true, lines: [$line, ($marker.how | fromjson | table)]}
	elif .in_table and ($line | startswith("|")) then .lines = []
	else {lines: [$line]} end;
	.lines[])
