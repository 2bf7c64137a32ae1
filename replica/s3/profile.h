// The endpoint, region and keys, from the AWS_* variables and the shared files, and from nowhere else.
#pragma once

#include <map>
#include <string>

namespace logdisk::replica {

struct Credentials {
  std::string id;
  std::string secret;
  std::string token;  // Empty unless they are temporary.
};

class Profile {
 public:
  // Throws unless there are keys.
  Profile();

  // Reads the files again, since temporary keys are replaced there. Any thread may call it.
  [[nodiscard]] Credentials credentials() const;

  std::string region;
  std::string endpoint;  // Empty for Amazon's own.
  std::string ca_bundle;
  std::string addressing_style;

 private:
  using Section = std::map<std::string, std::string>;

  [[nodiscard]] Section in_config(const std::string& kind, const std::string& name) const;

  std::string name_;
  std::string config_path_;
  std::string credentials_path_;
  Credentials from_variables_;
};

}  // namespace logdisk::replica
