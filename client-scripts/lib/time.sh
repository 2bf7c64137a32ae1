# shellcheck shell=bash
# Turn the time in an export's name into one instant, in the zone of the user and not of the server.
# The forms are matched here, because `date --date` also gives a meaning to `10m`, `T`, `CST` and empty text.
# Instants are in milliseconds since 1970. A "reading" is what a clock shows, counted in seconds as if it were UTC.

weekdays='mon|tue|wed|thu|fri|sat|sun|monday|tuesday|wednesday|thursday|friday|saturday|sunday'
months='jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec'
months+='|january|february|march|april|june|july|august|september|october|november|december'
readonly weekdays months

not_a_time() {
    die "'$typed' is not a time; write it like '@2026-01-31 10:30', @2026-01-31T09:30:00Z, @10:30 or '@10 min ago'"
}

# format_instant VARIABLE INSTANT: the form that every server and command takes.
format_instant() {
    local milliseconds=$((($2 % 1000 + 1000) % 1000))
    printf -v "$1" '%s.%03dZ' "$(date --utc --date "@$((($2 - milliseconds) / 1000))" +@%4Y-%m-%dT%T)" "$milliseconds"
}

# thousandths VARIABLE DIGITS_AFTER_THE_POINT
thousandths() {
    local digits=${2}000
    printf -v "$1" %d "$((10#${digits:0:3}))"
}

# Set $instant to a duration before $now. The units are those of engine/base/units.cc.
read_duration() {
    local rest=$1 whole fraction unit pattern='^ ?([0-9]{0,12})(\.([0-9]*))? ?([a-z]+)(.*)$'
    instant=$now
    [[ $rest != 0 ]] || return 0
    while true; do
        [[ $rest =~ $pattern && ${BASH_REMATCH[1]}${BASH_REMATCH[3]} ]] || not_a_time
        whole=$((10#0${BASH_REMATCH[1]})) fraction=${BASH_REMATCH[3]}000000000 rest=${BASH_REMATCH[5]}
        case ${BASH_REMATCH[4]} in
            ms | msec | msecs | millisecond | milliseconds) unit=1 ;;
            s | sec | secs | second | seconds) unit=1000 ;;
            m | min | mins | minute | minutes) unit=60000 ;;
            h | hr | hrs | hour | hours) unit=3600000 ;;
            d | day | days) unit=86400000 ;;
            w | wk | wks | week | weeks) unit=604800000 ;;
            *) not_a_time ;;
        esac
        ((whole <= 2 ** 62 / 1000000 / unit)) || die "'$typed' is too far away; durations end at 146 years"
        instant=$((instant - whole * unit - 10#${fraction:0:9} * unit / 10 ** 9))
        [[ $rest ]] || return 0
    done
}

# Set $seconds and $milliseconds into the day, and $zone, from text such as `10:30`, `8:24:27.5 pm cet` or `+01:00`.
read_clock() {
    local clock='([0-9]{1,2}):([0-9]{2})(:([0-9]{2}))?([.,]([0-9]*))?( ?([ap]m))?' hour minute second
    local pattern="^($clock)? ?(z|[a-z]{3,}|[+-][0-9]{2}(:?[0-9]{2})?)?\$"
    [[ $1 =~ $pattern ]] || not_a_time
    hour=$((10#0${BASH_REMATCH[2]})) minute=$((10#0${BASH_REMATCH[3]})) second=$((10#0${BASH_REMATCH[5]}))
    thousandths milliseconds "${BASH_REMATCH[7]}"
    zone=${BASH_REMATCH[10]}
    if [[ ${BASH_REMATCH[9]} ]]; then
        ((hour >= 1 && hour <= 12)) || not_a_time
        hour=$((hour % 12))
        [[ ${BASH_REMATCH[9]} == am ]] || hour=$((hour + 12))
    fi
    ((hour <= 23 && minute <= 59 && second <= 60)) || not_a_time
    seconds=$((hour * 3600 + minute * 60 + second))
}

# Set $offset to the seconds east of UTC, and fail if the zone's name does not itself say that.
read_offset() {
    offset=0
    [[ ! $1 =~ ^(z|utc|gmt)$ ]] || return 0
    [[ $1 =~ ^([+-])([0-9]{2}):?([0-9]{2})?$ ]] || return 1
    local hours=$((10#${BASH_REMATCH[2]})) minutes=$((10#0${BASH_REMATCH[3]}))
    ((hours <= 23 && minutes <= 59)) || not_a_time
    offset=$((hours * 3600 + minutes * 60))
    [[ $1 == +* ]] || offset=$((-offset))
}

# Set $offset and $abbreviation to those of the user's zone at a second since 1970.
local_zone_at() {
    local numeric
    read -r numeric abbreviation < <(date --date "@$1" '+%z %Z')
    read_offset "$numeric"
}

# Move the date at the start of $rest into $year, $month and $day, or into $days_from_today. Fail if there is none.
take_date() {
    local with_year='(,? ([0-9]{4}))?( .*)?$'
    if [[ $rest =~ ^([0-9]{4})-([0-9]{2})-([0-9]{2})([t_]([0-9]+:.*)|(.*))$ ]]; then
        year=${BASH_REMATCH[1]} month=${BASH_REMATCH[2]} day=${BASH_REMATCH[3]}
        rest=${BASH_REMATCH[5]}${BASH_REMATCH[6]}
        # In 2026-01-31-10:30, the writer means a time of day and not a zone.
        [[ $rest != -* ]] || not_a_time
        # `date -Ihours` prints no minutes.
        [[ ! $rest =~ ^t([0-9]{2})([+-].*)$ ]] || rest=${BASH_REMATCH[1]}:00${BASH_REMATCH[2]}
    elif [[ $rest =~ ^($months)\ ([0-9]{1,2})$with_year ]]; then
        month=${BASH_REMATCH[1]} day=${BASH_REMATCH[2]} year=${BASH_REMATCH[4]} rest=${BASH_REMATCH[5]}
    elif [[ $rest =~ ^([0-9]{1,2})\ ($months)$with_year ]]; then
        day=${BASH_REMATCH[1]} month=${BASH_REMATCH[2]} year=${BASH_REMATCH[4]} rest=${BASH_REMATCH[5]}
    elif [[ $rest =~ ^(yesterday|today|tomorrow)( .*)?$ ]]; then
        rest=${BASH_REMATCH[2]}
        [[ ${BASH_REMATCH[1]} != yesterday ]] || days_from_today=-1
        [[ ${BASH_REMATCH[1]} != tomorrow ]] || days_from_today=1
    else
        return 1
    fi
    # date(1) prints the year last.
    [[ $year || -z $month || ! $rest =~ ^(.*)\ ([0-9]{4})$ ]] || rest=${BASH_REMATCH[1]} year=${BASH_REMATCH[2]}
}

# Set $midnight to the reading at which $month and $day begin in the year $1, and fail if that year has no such day.
find_midnight_in() {
    local date="$day $month $1"
    [[ $month != [0-9]* ]] || date=$1-$month-$day
    midnight=$(date --utc --date "$date" +%s 2>/dev/null)
}

# Set $midnight from what take_date found. Without a year, a date is the latest such day up to today in $zone.
find_midnight() {
    local today next_year back
    read_offset "$zone" || local_zone_at $((now / 1000))
    today=$(((now / 1000 + offset) / 86400 * 86400))
    if [[ -z $month ]]; then
        midnight=$((today + days_from_today * 86400))
    elif [[ $year ]]; then
        find_midnight_in "$year" || not_a_time
    else
        # In $zone it may be next year already, and the last 29 February may be eight years back.
        printf -v next_year '%(%Y)T' $((now / 1000 + 2 * 86400))
        for back in {0..9}; do
            find_midnight_in $((next_year - back)) && ((midnight <= today)) && return 0
        done
        not_a_time
    fi
}

# Set $reading, $milliseconds and $zone from a date, a time of day, or both.
read_date_and_clock() {
    local rest=$1 weekday='' year='' month='' day='' days_from_today=0 midnight seconds
    [[ ! $rest =~ ^($weekdays),?\ (.*)$ ]] || weekday=${BASH_REMATCH[1]:0:3} rest=${BASH_REMATCH[2]}
    take_date || [[ $rest =~ ^[0-9]+: ]] || not_a_time
    read_clock "${rest# }"
    find_midnight
    reading=$((midnight + seconds))
    [[ -z $weekday || $(date --utc --date "@$midnight" +%a) == "${weekday^}" ]] ||
        die "the date in '$typed' is not a ${weekday^}; correct it, or leave out the weekday"
}

# Print the instant at which the clocks with the offset $1 show $reading, in the user's zone.
print_choice() {
    local fraction=''
    ((milliseconds == 0)) || printf -v fraction .%03d "$milliseconds"
    date --date "@$((reading - $1))" "+@%FT%T$fraction%:z"
}

# Set $offset to the one with which the user's clocks show $reading, under the abbreviation $zone if there is one.
find_local_offset() {
    local before after candidate abbreviation fitting=()
    local_zone_at $((reading - 86400)) && before=$offset
    local_zone_at $((reading + 86400)) && after=$offset
    for candidate in "$before" "$after"; do
        local_zone_at $((reading - candidate))
        [[ $offset == "$candidate" && (-z $zone || $zone == "${abbreviation,,}") ]] && fitting+=("$candidate")
        ((before != after)) || break
    done
    if ((${#fitting[@]} == 1)); then
        offset=${fitting[0]}
        return 0
    fi
    [[ -z $zone || ${#fitting[@]} != 0 ]] ||
        die "your time zone does not use '${zone^^}' at '$typed'; write UTC or an offset such as +01:00"
    ((${#fitting[@]} == 0)) ||
        die "'$typed' happens twice, as the clocks go back; write $(print_choice "$before") or $(print_choice "$after")"
    die "'$typed' is skipped, as the clocks go forward; write $(print_choice "$after") or $(print_choice "$before")"
}

# Set $instant from text in lower case with single spaces.
read_time() {
    local reading milliseconds zone offset abbreviation
    if [[ $1 == now ]]; then
        instant=$now
    elif [[ $1 == -* ]]; then
        read_duration "${1#-}"
    elif [[ $1 == +* ]]; then
        read_duration "${1#+}"
        instant=$((2 * now - instant))
    elif [[ $1 == *' ago' ]]; then
        read_duration "${1% ago}"
    elif [[ $1 =~ ^@?([0-9]{10})(\.([0-9]+))?$ ]]; then # fewer digits are more likely 1030 or 20260131
        thousandths milliseconds "${BASH_REMATCH[3]}"
        instant=$((10#${BASH_REMATCH[1]} * 1000 + milliseconds))
    else
        read_date_and_clock "$1"
        read_offset "$zone" || find_local_offset
        instant=$(((reading - offset) * 1000 + milliseconds))
    fi
}

# True for a time of the main disk. The server's names to resume by start with @ too.
names_a_time() {
    [[ $uri_export == @* && $uri_export != @live-* && $uri_export != @point-* ]]
}

# Set $patience_ms from the value of --patience.
read_patience() {
    patience_ms=$(now=0 && read_duration "${1,,}" 2>/dev/null && echo $((-instant))) || patience_ms=0
    ((patience_ms >= 1000)) ||
        usage_error "--patience takes a duration of a second or more, such as 30s, 10m or 1h, not '$1'"
}

# Respell the parsed URI's @TIME or VOLUME@TIME so that no server can take it differently, and tell the user.
resolve_export_time() {
    local -x LC_ALL=C
    local typed=$uri_export now=$((${EPOCHREALTIME//[^0-9]/} / 1000)) words instant name on_the_clock
    read -rd '' -a words <<<"${typed#*@}" || true
    words=("${words[@],,}")
    read_time "${words[*]}"
    format_instant name "$instant"
    name=${typed%%@*}$name
    on_the_clock=$(date --date "@$((instant / 1000))" '+%a %F %T %Z')
    if [[ ${typed#*@} == -* ]]; then
        # This form needs no zone, and the server's clock is the one that stamped the recovery points.
        say "'$typed' is about $name ($on_the_clock); the server counts back from its own clock"
        return 0
    fi
    uri_export=$name
    say "'$typed' is $name ($on_the_clock)"
    ((instant <= now)) || say "warning: that is in the future, so it reads as the last recovery point up to then"
}
