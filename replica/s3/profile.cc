#include "replica/s3/profile.h"

#include <pwd.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cctype>
#include <cerrno>
#include <cstddef>
#include <filesystem>
#include <initializer_list>
#include <map>
#include <sstream>
#include <string>
#include <string_view>
#include <system_error>
#include <tuple>

#include "engine/base/error.h"
#include "engine/base/text_file.h"
#include "engine/base/types.h"

namespace logdisk::replica {
namespace {

using Settings = std::map<std::string, std::string>;

std::string variable(const char* name) {
  const char* value = secure_getenv(name);
  return value != nullptr ? std::string(trimmed(value)) : "";
}

std::string first_of(std::initializer_list<std::string> values) {
  const auto* found = std::ranges::find(values, false, &std::string::empty);
  return found != values.end() ? *found : "";
}

std::string home_folder() {
  if (std::string home = variable("HOME"); !home.empty()) return home;
  std::array<char, 4096> memory{};
  passwd user{};
  passwd* found = nullptr;
  getpwuid_r(geteuid(), &user, memory.data(), memory.size(), &found);
  return found != nullptr ? found->pw_dir : "/";
}

std::string lasting_path(const std::string& path) {
  // A daemon leaves its working folder after the first call.
  static const std::filesystem::path first_folder = [] {
    std::error_code ignored;
    return std::filesystem::current_path(ignored);
  }();
  if (path.starts_with("~/")) return home_folder() + path.substr(1);
  return path.empty() ? "" : (first_folder / path).string();
}

// Without a comment at its end, and without quotes.
std::string_view plain_value(std::string_view text) {
  for (const char* mark : {" #", "\t#", " ;", "\t;"}) text = text.substr(0, text.find(mark));
  text = trimmed(text);
  const bool quoted = text.size() >= 2 && text.front() == text.back() && (text.front() == '"' || text.front() == '\'');
  return quoted ? text.substr(1, text.size() - 2) : text;
}

// The settings of the section `[name]` or `[kind name]`. One that is indented below `s3 =` is given as "s3.KEY".
Settings read_section(const std::string& path, std::string_view kind, std::string_view name) {
  std::string text = read_text_file(path, kMiB).value_or("");
  std::ranges::replace(text, '\r', '\n');
  std::istringstream lines(text);
  Settings settings;
  bool inside = false;
  std::string parent;
  size_t parent_indent = 0;
  for (std::string whole; std::getline(lines, whole);) {
    const std::string_view line = trimmed(whole);
    if (line.starts_with('[')) {
      const std::string_view title = trimmed(line.substr(1, line.find(']') - 1));
      inside = title == name || (title.starts_with(kind) && plain_value(title.substr(kind.size())) == name);
      parent.clear();
    }
    const size_t separator = line.find_first_of("=:");
    if (!inside || separator == std::string_view::npos || std::isalpha(static_cast<unsigned char>(line.front())) == 0)
      continue;
    std::string key(trimmed(line.substr(0, separator)));
    for (char& letter : key) letter = static_cast<char>(std::tolower(static_cast<unsigned char>(letter)));
    const std::string_view value = plain_value(line.substr(separator + 1));
    const size_t indent = whole.find_first_not_of(" \t");
    if (indent <= parent_indent) parent.clear();
    settings[parent + key] = value;
    if (!value.empty() || !parent.empty()) continue;
    parent = key + '.';
    parent_indent = indent;
  }
  return settings;
}

// These go into a request's headers.
void require_word(std::string_view text, std::string_view what) {
  if (!std::ranges::all_of(text, [](char letter) { return letter > ' ' && letter <= '~'; }))
    throw Error(EINVAL, "the AWS {} has a space or an unusual character; copy it again", what);
}

}  // namespace

Profile::Profile()
    : name_(first_of({variable("AWS_PROFILE"), variable("AWS_DEFAULT_PROFILE"), "default"})),
      config_path_(lasting_path(first_of({variable("AWS_CONFIG_FILE"), "~/.aws/config"}))),
      credentials_path_(lasting_path(first_of({variable("AWS_SHARED_CREDENTIALS_FILE"), "~/.aws/credentials"}))),
      from_variables_{variable("AWS_ACCESS_KEY_ID"), variable("AWS_SECRET_ACCESS_KEY"), variable("AWS_SESSION_TOKEN")} {
  Section profile = in_config("profile", name_);
  if (from_variables_.id.empty()) {
    Section beside_keys = read_section(credentials_path_, "profile", name_);
    profile.merge(beside_keys);
  }
  Section services = profile["services"].empty() ? Section() : in_config("services", profile["services"]);
  region = first_of({variable("AWS_REGION"), variable("AWS_DEFAULT_REGION"), profile["region"], "us-east-1"});
  endpoint = first_of({variable("AWS_ENDPOINT_URL_S3"), variable("AWS_ENDPOINT_URL"), services["s3.endpoint_url"],
                       profile["s3.endpoint_url"], profile["endpoint_url"]});
  ca_bundle = lasting_path(first_of({variable("AWS_CA_BUNDLE"), profile["ca_bundle"]}));
  addressing_style = profile["s3.addressing_style"];
  // It becomes part of a host's name.
  if (region.find_first_not_of("abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789-_") != std::string::npos)
    throw Error(EINVAL, "'{}' is not a region; set AWS_REGION to one like eu-west-1", region);
  require_word(endpoint, "endpoint");
  std::ignore = credentials();
}

// Another user's home may be closed to a service that has all it needs in its variables.
Profile::Section Profile::in_config(const std::string& kind, const std::string& name) const {
  try {
    return read_section(config_path_, kind, name);
  } catch (const Error& error) {
    if (error.code() != EACCES || !variable("AWS_CONFIG_FILE").empty()) throw;
    return {};
  }
}

Credentials Profile::credentials() const {
  const auto keys_in = [](Section section) {
    return Credentials{section["aws_access_key_id"], section["aws_secret_access_key"], section["aws_session_token"]};
  };
  Credentials found = from_variables_;
  if (found.id.empty() != found.secret.empty())
    throw Error(EINVAL, "only one of AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY is set; set both, or neither");
  if (found.id.empty()) found = keys_in(read_section(credentials_path_, "profile", name_));
  if (found.id.empty()) found = keys_in(in_config("profile", name_));
  if (found.id.empty() || found.secret.empty()) {
    throw Error(
        ENOKEY,
        "there are no keys for S3; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or put aws_access_key_id and "
        "aws_secret_access_key under [{}] in '{}'",
        name_, credentials_path_);
  }
  require_word(found.id, "access key id");
  require_word(found.token, "session token");
  return found;
}

}  // namespace logdisk::replica
