# shellcheck shell=bash
# Completion for logdisk and its client commands. Options, parameters and subcommands come from --help,
# so that they cannot fall out of step.

_logdisk_offer() {
    mapfile -t COMPREPLY < <(compgen -W "$1" -- "$cur")
}

_logdisk_subcommands() {
    "$@" --help 2>/dev/null | awk '/^[^ ]/ {listed = /^(Subc|C)ommands:/} listed && /^  [a-z]/ {print $1}'
}

# Offers the volumes of the first of the words that is a file or a device. Their names need no quoting.
_logdisk_offer_volumes() {
    local word
    for word; do
        [[ -f $word || -b $word ]] || continue
        _logdisk_offer "$("${command[0]}" volume list "$word" 2>/dev/null | awk 'NR > 1 && $1 ~ /^[A-Za-z0-9._-]+$/ {print $1}')"
        return
    done
}

_logdisk() {
    # shellcheck disable=SC2034 # _init_completion sets them all
    local cur prev words cword split
    _init_completion -s || return
    local command=("$1") subcommands word

    if [[ ${1##*/} == logdisk ]]; then
        subcommands=$(_logdisk_subcommands "$1")
        for word in "${words[@]:1:cword-1}"; do
            [[ $'\n'$subcommands$'\n' == *$'\n'"$word"$'\n'* ]] || break
            command+=("$word")
            subcommands=$(_logdisk_subcommands "${command[@]}")
        done
    fi

    if [[ $prev == --method ]]; then
        _logdisk_offer 'auto nbd loop fuse'
    elif [[ $prev == --sector-size ]]; then
        _logdisk_offer '512 4096'
    elif [[ $prev == --patience ]]; then
        _logdisk_offer '30s 10m 1h'
    elif [[ $prev == --partition || $prev == --evict ]]; then
        return
    elif [[ $prev == --volume || $prev == --from ]]; then
        _logdisk_offer_volumes "${words[@]:${#command[@]}:cword}"
    elif [[ $prev == --type || $prev == -t ]]; then
        _logdisk_offer 'ext4 xfs btrfs'
    elif [[ $cur == -* ]]; then
        _logdisk_offer "$("${command[@]}" --help 2>/dev/null | grep -E '^ +-' | grep -oE -- '--[a-z][a-z-]*')"
    elif [[ ${subcommands-} ]]; then
        _logdisk_offer "$subcommands"
    elif [[ ${1##*/} == logdisk-*mount ]]; then
        _filedir -d
    elif [[ ${command[1]-} != serve ]]; then
        _filedir
    elif [[ $cur == log-device=* || $cur == base=* || $cur == replica=* || $cur == replica-key=* ]]; then
        cur=${cur#*=}
        _filedir
    else
        _logdisk_offer "$("${command[@]}" --help 2>/dev/null | sed '1,/^Parameters/d')"
        ((${#COMPREPLY[@]} == 0)) || compopt -o nospace 2>/dev/null
        _filedir
    fi
}

complete -F _logdisk logdisk logdisk-attach logdisk-detach logdisk-mkfs logdisk-mount logdisk-umount
