# shellcheck shell=bash
# Parse and print NBD URIs. libnbd accepts no raw spaces or accents in one.
source "${BASH_SOURCE[0]%/*}/time.sh"

# percent_decode VARIABLE TEXT
percent_decode() {
    local LC_ALL=C text=${2//\\/\\\\}
    [[ ${text//%[0-9A-Fa-f][0-9A-Fa-f]/} != *%* && $text != *%00* ]] ||
        usage_error "'$2' has a bad % escape; write a percent sign in a URI as %25"
    printf -v "$1" %b "${text//%/\\x}"
}

# print_encoded BEFORE TEXT [AFTER]: print nothing if TEXT is empty.
print_encoded() {
    local LC_ALL=C index character
    [[ $2 ]] || return 0
    printf %s "$1"
    for ((index = 0; index < ${#2}; index++)); do
        character=${2:index:1}
        case $character in
            [A-Za-z0-9/._~-]) printf %s "$character" ;;
            *) printf %%%02X "'$character" ;;
        esac
    done
    printf %s "${3-}"
}

parse_authority() {
    local pattern='^(([^@]*)@)?(\[([0-9A-Fa-f:.]+)\]|([A-Za-z0-9_][A-Za-z0-9._-]*))?(:([0-9]{1,5}))?$'
    [[ $1 =~ $pattern ]] || usage_error "'$1' is not HOST or HOST:PORT; an IPv6 address goes in brackets: [::1]"
    uri_host=${BASH_REMATCH[4]}${BASH_REMATCH[5]}
    uri_port=$((10#${BASH_REMATCH[7]:-10809}))
    percent_decode uri_user "${BASH_REMATCH[2]}"
    ((uri_port >= 1 && uri_port <= 65535)) || usage_error "the port must be from 1 to 65535, not $uri_port"
}

parse_query() {
    local pairs pair value
    uri_socket='' uri_psk_file='' uri_certificates=''
    IFS='&' read -ra pairs <<<"$1"
    for pair in "${pairs[@]}"; do
        [[ $pair == *=?* ]] || usage_error "the URI parameter '$pair' has no value"
        percent_decode value "${pair#*=}"
        value=$(realpath --canonicalize-missing -- "$value")
        case ${pair%%=*} in
            socket) uri_socket=$value ;;
            tls-psk-file) uri_psk_file=$value ;;
            tls-certificates) uri_certificates=$value ;;
            *) usage_error "unknown URI parameter '${pair%%=*}'; there are socket, tls-psk-file and tls-certificates" ;;
        esac
    done
}

check_tls_parameters() {
    [[ $uri_tls || -z $uri_psk_file$uri_certificates ]] ||
        usage_error "the URI names a TLS key but does not ask for TLS; start it with nbds"
    [[ -z $uri_psk_file || -z $uri_certificates ]] || usage_error "give tls-psk-file or tls-certificates, not both"
    [[ -z $uri_psk_file || -r $uri_psk_file ]] || die "cannot read the key file $uri_psk_file"
    [[ -z $uri_certificates || -r $uri_certificates/ca-cert.pem ]] ||
        die "cannot read $uri_certificates/ca-cert.pem; tls-certificates names the folder that holds it"
}

# Set uri_text (as typed), uri_tls, uri_user, uri_host, uri_port, uri_socket, uri_export, uri_psk_file and
# uri_certificates. Paths become absolute, and @TIME becomes an instant. VOLUME@TIME has to wait for probe_export.
parse_uri() {
    local pattern='^nbd(s?)(\+unix)?://([^/?]*)(/([^?]*))?(\?(.*))?$' parts
    [[ $1 =~ $pattern ]] ||
        usage_error "'$1' is not an NBD URI, such as nbd://HOST:PORT/EXPORT or nbd+unix:///EXPORT?socket=PATH"
    parts=("${BASH_REMATCH[@]}")
    # shellcheck disable=SC2034 # for the callers' messages
    uri_text=$1
    uri_tls=${parts[1]} uri_user='' uri_export=''
    parse_authority "${parts[3]}"
    percent_decode uri_export "${parts[5]}"
    parse_query "${parts[7]}"
    if [[ ${parts[2]} ]]; then
        [[ $uri_socket && -z $uri_host ]] ||
            usage_error "a Unix socket's URI has a socket and no host: nbd+unix:///EXPORT?socket=PATH"
    else
        [[ $uri_host ]] || usage_error "'$1' names no host; for this machine write nbd://localhost"
        [[ -z $uri_socket ]] || usage_error "socket= needs a URI that starts with nbd+unix://"
    fi
    check_tls_parameters
    ! names_a_time || resolve_export_time
}

# Print the parsed URI in the strict form that libnbd's tools take.
strict_uri() {
    local host=$uri_host separator='?'
    [[ $host != *:* ]] || host=[$host]
    printf 'nbd%s%s://' "$uri_tls" "${uri_socket:++unix}"
    print_encoded '' "$uri_user" @
    printf %s/ "${host:+$host:$uri_port}"
    print_encoded '' "$uri_export"
    print_encoded '?socket=' "$uri_socket"
    [[ -z $uri_socket ]] || separator='&'
    print_encoded "${separator}tls-psk-file=" "$uri_psk_file"
    print_encoded "${separator}tls-certificates=" "$uri_certificates"
}

# export_identity VOLUME: print "ADDRESS NAME" for the parsed URI's writable disk, however the URI was spelt.
# cli/attachment.cc reads that from the record.
export_identity() {
    local host=${uri_host,,} name=${1:-$uri_export}
    [[ $name != @live-* ]] || name=''
    [[ $host != 127.0.0.1 && $host != ::1 ]] || host=localhost
    printf '%s %s' "${uri_socket:-$host:$uri_port}" "$name"
}
