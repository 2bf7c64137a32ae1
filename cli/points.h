// What the user's name for a point means. Times are parsed here rather than in the server, whose zone may differ.
#pragma once

#include <string>

#include "cli/session.h"

namespace logdisk {

// `@` and the instant in UTC if `given` is `@` and a time, and otherwise `given`.
std::string in_utc(const std::string& given);

// What to do about a time that has yet to come, and about any inexact time while points lie in the future.
enum class Future { kWarn, kRefuse };

// The lasting name of the point that `given`, a snapshot's name or a time, means now. For a time, it tells the user
// which instant and point it understood.
std::string lasting_name(const DiskName& disk, const std::string& given, Future future = Future::kWarn);

}  // namespace logdisk
