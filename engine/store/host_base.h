// Bases on this host: which one may be opened, and whether it is still what the image was made from.
#pragma once

#include <cstdint>
#include <memory>
#include <string>
#include <string_view>

#include "engine/format/format.h"
#include "engine/store/base.h"

namespace logdisk {

// What a user typed, in a form that does not depend on the working folder. Throws EINVAL if it cannot name a base.
std::string base_source(std::string_view given);

// What an image, about to be made at `image`, must record to know its base again. Throws if the source cannot be one.
BaseItem examine_base(const std::string& source, const std::string& image);

// See Annex::find_base(). A `chosen` source goes on record once it has been verified.
std::shared_ptr<Base> make_host_base(const BaseItem& item, uint64_t store_id, uint64_t image_id,
                                     const std::string& chosen);

}  // namespace logdisk
