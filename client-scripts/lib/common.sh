# shellcheck shell=bash
# Messages and option checks for every client command.

program=${0##*/}
# shellcheck disable=SC2034 # for the commands
arguments=()
PATH=$PATH:/usr/sbin:/sbin

say() {
    printf '%s: %s\n' "$program" "$*" >&2
}

die() {
    say "$@"
    exit 1
}

usage_error() {
    say "$*; try '$program --help'"
    exit 2
}

# need COMMAND DEBIAN_PACKAGE
need() {
    command -v "$1" >/dev/null || die "$1 is missing; install the package $2"
}

# parse_arguments SHORT_OPTIONS LONG_OPTIONS ARGUMENT...: set $arguments to getopt's normal form.
parse_arguments() {
    local normal
    normal=$(getopt --name "$program" --options "$1" --longoptions "$2" -- "${@:3}") ||
        usage_error "the command line was not understood"
    eval "arguments=($normal)"
}

check_method() {
    [[ $1 =~ ^(auto|nbd|loop|fuse)$ ]] || usage_error "--method takes auto, nbd, loop or fuse, not '$1'"
}

check_wait() {
    [[ $1 =~ ^(0|[1-9][0-9]{0,5})$ ]] || usage_error "--wait takes a whole number of seconds, not '$1'"
}

check_sector_size() {
    [[ $1 == 512 || $1 == 4096 ]] || usage_error "--sector-size takes 512 or 4096, not '$1'"
}

# poll SECONDS COMMAND...: repeat COMMAND until it succeeds, or fail after SECONDS.
poll() {
    local deadline=$((SECONDS + $1)) slow_from=$((SECONDS + 3))
    until "${@:2}"; do
        ((SECONDS < deadline)) || return 1
        # Not `read -t`: bash 5.2 runs traps inside it, and crashes if the time runs out during the clean-up.
        sleep "0.$((SECONDS < slow_from ? 0 : 2))2"
    done
}
