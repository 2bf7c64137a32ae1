# shellcheck shell=bash
# The kernel's devices for the partitions of an attached disk, such as /dev/nbd0p1.

# expose_partition DEVICE NUMBER START_BYTES SIZE_BYTES: fail unless DEVICEpNUMBER is then that partition.
expose_partition() {
    local node=${1}p$2 facts=/sys/class/block/${1##*/}p$2 major minor
    # The kernel has usually read the table itself, but it can be built or configured not to.
    [[ -d $facts ]] || addpart "$1" "$2" $(($3 / 512)) $(($4 / 512)) 2>/dev/null || true
    file_says "$facts/start" $(($3 / 512)) && IFS=: read -r major minor <"$facts/dev" || return 1
    # A container's /dev gets no new nodes, and an old node there may lead to another disk by now.
    [[ -b $node && $(stat --format %t:%T "$node") == "$(printf %x:%x "$major" "$minor")" ]] && return 0
    rm --force "$node" && mknod --mode 600 "$node" b "$major" "$minor"
}

# Remove the nodes that expose_partition made, once their partitions are gone.
remove_stale_nodes() {
    local node
    for node in "$1"p[0-9]*; do
        [[ ! -b $node || -d /sys/class/block/${node##*/} ]] || rm --force "$node"
    done
}

# Set $exposed to the partitions that the kernel has for a device. A file or a partition has none.
find_exposed_partitions() {
    local file
    exposed=()
    [[ -b $1 ]] || return 0
    for file in /sys/class/block/"${1##*/}"/*/partition; do
        file=${file%/partition}
        [[ ! -d $file ]] || exposed+=("/dev/${file##*/}")
    done
}

# Make the kernel forget a device's partitions, except any that are open.
hide_partitions() {
    local exposed
    find_exposed_partitions "$1"
    ((${#exposed[@]})) || return 0
    partx --delete "$1" 2>/dev/null || true
    remove_stale_nodes "$1"
}

# Each partition has a cache of its own, which a flush of the whole device does not reach.
flush_with_partitions() {
    local exposed node nodes=()
    find_exposed_partitions "$1"
    for node in "${exposed[@]}"; do
        [[ ! -b $node ]] || nodes+=("$node")
    done
    sync -- "${nodes[@]}" "$1"
}
